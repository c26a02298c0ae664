"""Differentiable mixed models in JAX for animal and plant breeding."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that `jaxblup --help` need not wait for JAX.
_HOMES = {
    "api": ["build_model", "read_pedigree"],
    "errors": [
        "AliasingWarning",
        "ConvergenceWarning",
        "DataWarning",
        "FormulaError",
        "InputError",
        "JaxblupWarning",
        "LimitError",
        "ModelWarning",
        "PedigreeError",
        "PedigreeWarning",
    ],
    "model.model": ["Model"],
    "model.simulate": ["Simulation", "simulate"],
    "pedigree.pedigree": ["Pedigree"],
    "solve.blup": ["Solution", "blup"],
    "solve.cg": ["Status"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxblup' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"jaxblup.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
