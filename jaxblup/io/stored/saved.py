"""Models and fits as files."""

from __future__ import annotations

import importlib
import os
import pkgutil
from pathlib import Path
from typing import Any

from jaxblup import codec, covariance
from jaxblup.arrays import is_concrete
from jaxblup.exceptions import InputError
from jaxblup.inference.fit import Fit
from jaxblup.io.argument_types import PATH, require, takes
from jaxblup.io.output import staged
from jaxblup.model.model import Model


def save(path: str | os.PathLike[str], thing: Model | Fit) -> None:
    """Write a model or a fit to one file, with a format number and without pickle.

    A fit holds its model, and a model its records, pedigree and genotypes. A failed write leaves an
    earlier file whole.

    Args:
        path: Of the file.
        thing: A `Model` or a `Fit`.

    Returns:
        None.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jb.save(f"{folder}/fit.npz", jb.reml(model))
    """
    if not isinstance(thing, Model | Fit) or not is_concrete(thing):
        raise InputError(
            "save takes a path, and then a Model or a Fit, outside any transformation."
        )
    require("path", path, PATH)
    target = Path(path)
    with staged(target.parent) as stage, (stage / target.name).open("wb") as file:
        codec.write(thing, file)


@takes(path=PATH)
def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. It runs no code from the file, so the class of a structure of your
    own must be defined first.

    Args:
        path: Of the file.

    Returns:
        The `Model` or the `Fit`, at the current precision.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jb.save(f"{folder}/model.npz", model)
        ...     jb.load(f"{folder}/model.npz").traits
        ('weight',)
    """
    for module in pkgutil.iter_modules(covariance.__path__):  # defining a class makes it storable
        importlib.import_module(f"{covariance.__name__}.{module.name}")
    importlib.import_module("jaxblup.inference.centred_fit")
    try:
        file = Path(path).open("rb")  # noqa: SIM115  (only its opening is caught here)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        thing = codec.read(file, str(path))
    if not isinstance(thing, Model | Fit):
        raise InputError(f"{path} holds neither a Model nor a Fit.")
    return thing
