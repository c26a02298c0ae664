"""The least of ½ c' Q c − b' c in a region, from products with Q alone.

Projected gradient steps find which bounds hold, and conjugate gradients solve for the rest (Moré
and Toraldo 1991). The best vertex for the gradient bounds how far the least can lie.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxblup.arrays import HostVector
from jaxblup.selection.region import Region

Product = Callable[[HostVector], HostVector]
_GAP = 1e-9  # of c' Q c, or of a little of b' c
_MOST_ROUNDS = 2_000
_PROJECTED_STEPS = 3
_MOST_ITERATIONS = 200
_REDUCTION = 0.03  # of the gradient within a face, by one run of conjugate gradients


class UnsolvedError(ArithmeticError):
    pass


@dataclass
class _Search:
    times: Product
    c: HostVector
    gradient: HostVector

    def move(self, direction: HostVector, length: float, region: Region) -> float:
        """To the nearest point in the region, at the first of ever shorter lengths that gains
        enough. It gives the length that the curvature suggests for a gradient."""
        self.gradient = region.centred(self.gradient, self.c)
        for _ in range(40):
            target = region.nearest(self.c + length * direction)
            step = target - self.c
            image = self.times(step)
            slope, bend = self.gradient @ step, step @ image
            if slope + bend / 2 <= 1e-3 * slope or not step.any():
                self.c, self.gradient = target, self.gradient + image
                break
            length /= 3
        return step @ step / bend if bend > 0 else 10 * length

    def within(self, face: Region) -> HostVector:
        """Toward the least on the face, as if it had no edges."""
        residual = -face.along(self.gradient)
        total, direction, size = np.zeros_like(residual), residual, residual @ residual
        goal = _REDUCTION**2 * size
        for _ in range(_MOST_ITERATIONS if size else 0):
            image = face.along(self.times(direction))
            if (bend := direction @ image) <= 1e-12 * (direction @ direction):  # Q is singular
                return total + direction / abs(direction).max()
            total, residual = total + size / bend * direction, residual - size / bend * image
            earlier, size = size, residual @ residual
            if size < goal:
                break
            direction = residual + size / earlier * direction
        return total


def least(times: Product, b: HostVector, region: Region, start: HostVector) -> HostVector:
    search, length = _Search(times, start, 0 * start), 1.0
    for _ in range(_MOST_ROUNDS):
        c, image = search.c, times(search.c)
        gradient = search.gradient = region.centred(image - b, c)
        scale = max(c @ image, 1e-3 * abs(b) @ c, 1e-6)
        if gradient @ (c - region.best(-gradient)) <= _GAP * scale:
            return c
        for _ in range(_PROJECTED_STEPS):
            length = min(search.move(-search.gradient, length, region), 1e6)
        face = region.face(search.c)
        search.move(search.within(face), 1.0, face)
    raise UnsolvedError
