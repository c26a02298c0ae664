"""G for single step: blended with A22, then shifted and scaled to A22's mean diagonal and mean."""

from typing import NamedTuple


class Moments(NamedTuple):
    diagonal: float  # its mean
    mean: float


class Shares(NamedTuple):
    """G = markers · Z Z' / scale + pedigree · A22 + constant."""

    markers: float
    pedigree: float
    constant: float


class Recipe(NamedTuple):
    blend: float
    tune: bool
    from_half: bool  # Z is centred on frequencies of ½, the base of metafounders

    def shares(self, g: Moments, a: Moments) -> Shares:
        if not self.tune:
            return Shares(1 - self.blend, self.blend, 0.0)
        blended = Moments(*((1 - self.blend) * x + self.blend * y for x, y in zip(g, a)))
        slope = float((a.diagonal - a.mean) / (blended.diagonal - blended.mean))
        # Centred markers have the mean zero, so only rounding could make the constant negative.
        constant = max(float(a.mean - slope * blended.mean), 0.0)
        return Shares(slope * (1 - self.blend), slope * self.blend, constant)
