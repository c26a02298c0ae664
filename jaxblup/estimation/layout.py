"""The (co)variances and the named parameters as one vector.

The covariance matrices stand along the diagonal of one `joint` matrix. The vector holds its lower
triangle, and then the elements of each named parameter.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxblup.arrays import namespace
from jaxblup.model.model import Model
from jaxblup.model.named import Named, parameters_of
from jaxblup.model.variances import is_diagonal


class Layout(eqx.Module):
    """Where each parameter stands. Its methods take NumPy and JAX arrays alike."""

    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    entries: tuple[tuple[int, int, int], ...] = eqx.field(static=True)  # matrix, row, column
    named: tuple[Named, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, model: Model, formed: Collection[str] = ()) -> "Layout":
        """With the parameters of every K, and of these terms' G."""
        names = model.variance_names
        labels = tuple(map(model.effects, names))
        entries = tuple(
            (m, a, b)
            for m, name in enumerate(names)
            for a in range(len(labels[m]))
            for b in range(a if is_diagonal(model, name) else 0, a + 1)
        )
        named = tuple(n for n in parameters_of(model) if not n.of_effects or n.term in formed)
        return cls(names, labels, entries, named or None)

    def without_formed(self) -> "Layout":
        """Without the matrices that follow from parameters."""
        kept = [m for m, name in enumerate(self.names) if name not in self.formed]
        entries = tuple((kept.index(m), a, b) for m, a, b in self.entries if m in kept)
        names, labels = tuple(self.names[m] for m in kept), tuple(self.labels[m] for m in kept)
        return replace(self, names=names, labels=labels, entries=entries)

    @property
    def formed(self) -> list[str]:
        """The terms whose G follows from parameters."""
        return list(dict.fromkeys(named.term for named in self.named or () if named.of_effects))

    @property
    def slices(self) -> dict[Named, slice]:
        """Each named parameter's part of the vector."""
        named = self.named or ()
        ends = (len(self.entries) + np.cumsum([one.size for one in named], dtype=int)).tolist()
        return {one: slice(end - one.size, end) for one, end in zip(named, ends)}

    def of_effects(self, term: str) -> np.ndarray:
        """Whether each element is a parameter of this term's G."""
        chosen = np.zeros(self.count, bool)
        for named, at in self.slices.items():
            chosen[at] = named.of_effects and named.term == term
        return chosen

    @property
    def count(self) -> int:
        return len(self.entries) + sum(named.size for named in self.named or ())

    @property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([len(labels) for labels in self.labels]).tolist()
        return {n: slice(end - len(own), end) for n, own, end in zip(self.names, self.labels, ends)}

    @property
    def size(self) -> int:
        return sum(map(len, self.labels))

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's row and column in the joint matrix."""
        matrix, row, column = np.transpose(self.entries)
        first = np.array([span.start for span in self.spans.values()])[matrix]
        return first + row, first + column

    @property
    def copies(self) -> np.ndarray:
        """How often each parameter appears in its matrix."""
        return np.array([1 + (a != b) for _, a, b in self.entries], np.float32)

    def joint(self, values: Any) -> Any:
        """The symmetric matrix of a vector of parameters; further axes are kept."""
        rows, columns = self.places
        lookup = np.full((self.size, self.size), -1)
        lookup[rows, columns] = lookup[columns, rows] = np.arange(len(rows))
        xp = namespace(values)
        return xp.concatenate([values, xp.zeros_like(values[:1])])[lookup]

    def matrices(self, values: Any) -> dict[str, Any]:
        joint = self.joint(values)
        return {name: joint[span, span] for name, span in self.spans.items()}

    def vector(self, matrices: Mapping[str, Any]) -> Any:
        """The lower triangles of symmetric matrices; further axes are kept."""
        entries = np.array(self.entries)
        xp = namespace(matrices)
        own = [entries[entries[:, 0] == m] for m in range(len(self.names))]
        return xp.concatenate([matrices[n][e[:, 1], e[:, 2]] for n, e in zip(self.names, own)])

    def unpacked(self, values: Any) -> dict[str, Any]:
        """The matrices, and the named parameters by their keys; further axes are kept."""
        own, further = self.slices.items(), values.shape[1:]
        named = {one.key: values[at].reshape((*one.shape, *further)) for one, at in own}
        return self.matrices(values) | named

    def variances(self, values: Any) -> dict[str, Any]:
        """The same without the parameters of any G, whose matrix stands for them."""
        of_effects = {named.key for named in self.named or () if named.of_effects}
        return {key: own for key, own in self.unpacked(values).items() if key not in of_effects}

    def packed(self, values: Mapping[str, Any]) -> Any:
        """The reverse of `unpacked`, without further axes."""
        named = (values[one.key].ravel() for one in self.named or ())
        return namespace(values).concatenate([self.vector(values), *named])

    def derivative(self, matrices: Mapping[str, Any]) -> Any:
        """Σ M ∘ ∂G/∂g for each (co)variance g, given a matrix M for each G."""
        both = self.vector({n: matrices[n] + matrices[n].swapaxes(0, 1) for n in self.names})
        return both * (self.copies / 2).astype(both.dtype).reshape(-1, *(1,) * (both.ndim - 1))

    def label(self, parameter: int) -> str:
        if parameter >= len(self.entries):
            named, at = next(item for item in self.slices.items() if parameter < item[1].stop)
            return self._element(named, parameter - at.start)
        m, a, b = self.entries[parameter]
        name, labels = self.names[m], self.labels[m]
        if len(labels) == 1:
            return name
        return f"{name}[{labels[a]}]" if a == b else f"{name}[{labels[b]}, {labels[a]}]"

    def _element(self, named: Named, place: int) -> str:
        """An axis of G's parameter that is as long as the effects takes their labels. Others count
        from 1."""
        index = np.unravel_index(place, named.shape)
        words = [str(at + 1) for at in index]
        effects = dict(zip(self.names, self.labels)).get(named.term, ())
        if named.of_effects and named.shape[:1] == (len(effects),):
            words[0] = effects[index[0]]
        return f"{named.key}[{', '.join(words)}]" if words else named.key
