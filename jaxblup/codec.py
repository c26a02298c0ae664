"""Our own objects as JSON and plain arrays, in one .npz. Nothing is pickled, and no code is run.

An object is stored by the name of its class and of each field. Only classes that were made
`storable` come back.
"""

import dataclasses
import functools
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import equinox as eqx
import jax
import numpy as np
import polars as pl
import scipy.sparse as sp

from jaxblup.arrays import float_dtype
from jaxblup.exceptions import DataWarning, InputError, warn

FORMAT = 1
DAMAGE = (
    OSError, EOFError, zipfile.BadZipFile, KeyError, IndexError, TypeError, ValueError,
    AttributeError, RuntimeError, zlib.error, pl.exceptions.PolarsError,
)  # fmt: skip
_CHUNK = 2**22  # bytes
_SEQUENCES = {"tuple": tuple, "list": list, "frozenset": frozenset}
_CLASSES: dict[str, type] = {}


def storable(*classes: type) -> None:
    """Dataclasses and named tuples."""
    _CLASSES.update({class_name(cls): cls for cls in classes})


def derived(how: Callable[[Any], Any]) -> Any:
    """A dataclass's field that is not stored. `how` finds it again from the rest of the object."""
    return dataclasses.field(metadata={"derived": how})


def class_name(cls: type) -> str:
    """Ours do not name their module, so that they can move."""
    is_ours = cls.__module__.startswith("jaxblup.")
    return cls.__name__ if is_ours else f"{cls.__module__}.{cls.__qualname__}"


def write(value: Any, file: IO[bytes]) -> None:
    encoder = _Encoder()
    outline = json.dumps({"root": encoder.encode(value), "objects": encoder.objects})
    arrays: dict[str, Any] = {str(place): array for place, array in enumerate(encoder.arrays)}
    text = np.frombuffer(outline.encode(), np.uint8)
    np.savez(file, allow_pickle=False, format=FORMAT, outline=text, **arrays)


class Archive(Mapping[str, np.ndarray]):
    """The arrays of an .npz file. Any damage to one raises an error among `DAMAGE`.

    The zip format has a checksum for each member, which is compared only when the member's last
    byte is read. `numpy.load` stops short of it if the array's header is damaged.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._members = zipfile.ZipFile(file)
        # The list of members has no checksum. A damaged length in it makes one entry swallow the
        # next ones as its comment, and we write no comments.
        if any(member.comment for member in self._members.infolist()):
            raise zipfile.BadZipFile("the list of its arrays is broken")

    def __getitem__(self, name: str) -> np.ndarray:
        with self._members.open(f"{name}.npy") as member:
            while member.read(_CHUNK):  # so that NumPy never acts on a damaged header
                pass
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    def __iter__(self) -> Iterator[str]:
        return (name.removesuffix(".npy") for name in self._members.namelist())

    def __len__(self) -> int:
        return len(self._members.namelist())


def read(file: IO[bytes], name: str) -> Any:
    try:
        archive = Archive(file)
        if (number := int(archive["format"])) != FORMAT:
            raise InputError(f"{name} has format {number}; upgrade jaxblup to read it.")
        outline = json.loads(archive["outline"].tobytes())
        decoder = _Decoder(name, outline["objects"], archive)
        value = decoder.decode(outline["root"])
    except (InputError, jax.errors.JaxRuntimeError):
        raise
    except DAMAGE as error:
        raise InputError(f"{name} is damaged, or was not written by jaxblup.save.") from error
    if decoder.rounded:
        warn(f"{name} holds float64, and is rounded since jax_enable_x64 is off.", DataWarning)
    return value


@functools.cache
def _marker() -> Any:
    """What Equinox puts among the static fields of a module that has none."""
    _, static = jax.tree.structure(eqx.nn.Identity()).node_data()  # type: ignore[attr-defined]
    return static[0] if static else None


class _Encoder:
    """An array or an object that stands in several places is stored once."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.objects: list[Any] = []
        self._known: dict[int, tuple[Any, Any]] = {}  # by id, with the value to keep it alive

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is _marker():
            return {"marker": None}
        if type(value) in _SEQUENCES.values():
            return {type(value).__name__: [self.encode(item) for item in value]}
        if type(value) is dict:
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if id(value) not in self._known:
            self._known[id(value)] = (value, self._shared(value))
        return self._known[id(value)][1]

    def _shared(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return {"device": self._array(value)}
        if isinstance(value, np.ndarray) and value.dtype != object:
            return {"host": self._array(value)}
        if isinstance(value, pl.Series):
            return {"series": self._frame(value.to_frame())}
        if isinstance(value, pl.DataFrame):
            return {"frame": self._frame(value)}
        if isinstance(value, sp.csr_array):
            return {"sparse": self.encode((value.data, value.indices, value.indptr, value.shape))}
        if class_name(type(value)) not in _CLASSES:
            raise InputError(
                f"A {type(value).__name__} cannot be stored. A structure's fields can be arrays, "
                "numbers, text, and tuples, lists and dicts of those."
            )
        fields = {name: self.encode(getattr(value, name)) for name in _fields(type(value))}
        self.objects.append([class_name(type(value)), fields])
        return {"object": len(self.objects) - 1}

    def _array(self, value: Any) -> int:
        self.arrays.append(np.asarray(value))
        return len(self.arrays) - 1

    def _frame(self, frame: pl.DataFrame) -> int:
        arrow = frame.write_ipc(None, compat_level=pl.CompatLevel.oldest())
        return self._array(np.frombuffer(arrow.getvalue(), np.uint8))


def _fields(cls: Any) -> list[str]:
    """Those that are stored."""
    if issubclass(cls, tuple):
        return list(cls._fields)  # type: ignore[attr-defined]
    return [field.name for field in dataclasses.fields(cls) if "derived" not in field.metadata]


def _defaults(cls: Any) -> dict[str, Any]:
    """A field that one of our classes gained later is None in the files from before."""
    if issubclass(cls, tuple) or not cls.__module__.startswith("jaxblup."):
        return {}
    fields = dataclasses.fields(cls)
    return {f.name: None for f in fields if f.default is None and f.name in _fields(cls)}


class _Decoder:
    def __init__(self, name: str, objects: list[Any], archive: Any) -> None:
        self.name, self.objects, self.archive = name, objects, archive
        self.rounded = False
        self._known: dict[tuple[str, int], Any] = {}

    def decode(self, stored: Any) -> Any:
        if not isinstance(stored, dict):
            return stored
        ((kind, content),) = stored.items()
        if kind == "marker":
            return _marker()
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](map(self.decode, content))
        if kind == "dict":
            return {self.decode(key): self.decode(item) for key, item in content}
        if kind == "sparse":
            *arrays, shape = self.decode(content)
            return sp.csr_array(tuple(arrays), shape)
        if (kind, content) not in self._known:
            self._known[kind, content] = self._shared(kind, content)
        return self._known[kind, content]

    def _shared(self, kind: str, place: int) -> Any:
        if kind == "object":
            return self._object(*self.objects[place])
        array = self.archive[str(place)]
        if kind == "host":
            return array
        if kind == "device":
            is_float = array.dtype.kind == "f"
            self.rounded |= is_float and array.itemsize > float_dtype().itemsize
            return jax.device_put(array.astype(float_dtype()) if is_float else array)
        frame = pl.read_ipc(io.BytesIO(array.tobytes()))
        return frame if kind == "frame" else frame.to_series()

    def _object(self, name: str, stored: dict[str, Any]) -> Any:
        if name not in _CLASSES:
            raise InputError(f"{self.name} holds a {name}; define or import that class first.")
        cls: Any = _CLASSES[name]
        defaults = _defaults(cls)
        if sorted({*stored, *defaults}) != sorted(_fields(cls)):
            raise InputError(f"{self.name} holds a {name} with other fields than that class has.")
        fields = defaults | {field: self.decode(value) for field, value in stored.items()}
        if issubclass(cls, tuple):
            return cls(**fields)
        value = object.__new__(cls)  # a user's own __init__ may take something else
        for field, content in fields.items():
            object.__setattr__(value, field, content)
        for other in dataclasses.fields(cls):
            if "derived" in other.metadata:
                object.__setattr__(value, other.name, other.metadata["derived"](value))
        for base in cls.__mro__:  # as Equinox does after an __init__
            if "__check_init__" in vars(base):
                base.__check_init__(value)
        return value
