"""Variances from a fit.json, or from a JSON file of term names and matrices."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxblup.build.bases import Bases, bases_of, require_same_bases
from jaxblup.exceptions import DataWarning, InputError, listing, warn
from jaxblup.io.decoding import read_text
from jaxblup.io.stored.fit_file import FORMAT
from jaxblup.model.model import Model
from jaxblup.model.named import structure_values


def _content(path: str | os.PathLike[str]) -> dict[str, Any]:
    def no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise InputError(
                f"{path} gives one name twice, among {', '.join(key for key, _ in pairs)}."
            )
        return dict(pairs)

    try:
        content = json.loads(read_text(Path(path)), object_pairs_hook=no_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(
            f'{path} must hold variances by term, as in {{"animal": 1, "residual": 3}}.'
        )
    if _is_fit(content) and content.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {content['format']}; upgrade jaxblup to read it.")
    return content


def _is_fit(content: dict[str, Any]) -> bool:
    return isinstance(content.get("variances"), dict)


class VarianceFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, content = path, _content(path)
        self._fit = content if _is_fit(content) else {}
        self.variances: dict[str, Any] = self._fit.get("variances", content)

    @cached_property
    def bases(self) -> Bases:
        """The polynomials that the variances are of, if the file has them."""
        stored = self._fit.get("bases") or {}
        try:
            return {term: list(map(_basis, own)) for term, own in stored.items()}
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"The bases in {self.path} are damaged ({error!r}).") from None

    def for_model(self, model: Model) -> dict[str, Any]:
        """The variances, if they are of this model's effects and polynomials."""
        for name, labels in (self._fit.get("effects") or {}).items():
            if name in model.variance_names:
                self._check_effects(name, labels, list(model.effects(name)))
        if self._fit:
            self._check_bases(model)
            self._check_scales(model)
        return self.variances | self._parameters(model)

    def _parameters(self, model: Model) -> dict[str, Any]:
        """Those of a fit's structures. Its matrices stand for the parameters of each G."""
        try:
            by_term = (self._fit.get("parameters") or {}).items()
            stored = {f"{term}.{name}": x for term, own in by_term for name, x in own.items()}
        except AttributeError:
            raise InputError(f"The parameters in {self.path} are not by term and name.") from None
        return {key: stored[key] for key in structure_values(model) if key in stored}

    def _check_effects(self, name: str, labels: list[str], wanted: list[str]) -> None:
        if wanted != labels and sorted(wanted) == sorted(labels):
            raise InputError(
                f"{self.path} has the effects of '{name}' in the order {labels}, and the model "
                f"{wanted}."
            )
        if wanted != labels and len(wanted) == len(labels):
            warn(
                f"{self.path} has variances of {listing(labels)}; they are used for "
                f"{listing(wanted)}.",
                DataWarning,
            )

    def _check_scales(self, model: Model) -> None:
        """A trait of another name is matched by its place, as its variances are."""
        links, classes = (self._fit.get(key) or {} for key in ("links", "classes"))
        stored = (self._fit.get("effects") or {}).get(model.residual.names[0], ())
        for trait, name in enumerate(stored if len(stored) == len(model.traits) else ()):
            family = model.non_gaussian.get(trait)
            before, now = links.get(name, "identity"), family.link if family else "identity"
            if before != now:
                raise InputError(
                    f"{self.path} has the variances of '{name}' on the scale of the {before} link, "
                    f"and the model has the {now} link."
                )
            earlier, own = classes.get(name, ()), family.classes if family else ()
            if [c for c in earlier if c in own] != [c for c in own if c in earlier]:
                raise InputError(
                    f"{self.path} has the classes of '{name}' in the order {listing(earlier)}, and "
                    f"the model {listing(own)}. Set it with order= in the formula."
                )

    def _check_bases(self, model: Model) -> None:
        own = bases_of(model.description)
        if "bases" in self._fit:
            for term in self.variances.keys() & model.description.terms.keys():
                require_same_bases(own, self.bases, term, str(self.path))
        elif terms := own.keys() & self.variances.keys():
            warn(
                f"{self.path} does not say which polynomials the variances of "
                f"{listing(sorted(terms))} are of. They are right only if these records give the "
                "same: for legendre() the same range, and for poly() the same values. Otherwise "
                "fit those records again.",
                DataWarning,
            )


def _basis(stored: dict[str, Any]) -> dict[str, Any]:
    degree, coefficients = int(stored["degree"]), np.array(stored["coefficients"], float)
    numbers = {name: float(stored[name]) for name in ("centre", "scale")}
    shape = (degree + 1, degree + (stored["kind"] == "legendre"))
    if (
        coefficients.shape != shape
        or not np.isfinite([*coefficients.flat, *numbers.values()]).all()
    ):
        raise ValueError("not the coefficients of such polynomials")
    return stored | numbers | {"column": str(stored["column"]), "degree": degree}
