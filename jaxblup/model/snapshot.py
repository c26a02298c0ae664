"""Tell whether an object is still what it was, whatever it holds."""

import hashlib
import io
import pickle
from types import FunctionType, ModuleType
from typing import Any

import jax

_BY_IDENTITY = (jax.Array, type, FunctionType, ModuleType)


class Snapshot(pickle.Pickler):
    """A digest of an object's whole state: classes, static fields and leaves.

    NumPy arrays and other mutable values count by their content, since they can change in place.
    Device arrays, classes and functions count by identity. Nothing is ever unpickled.
    """

    def __init__(self, value: Any) -> None:
        state = io.BytesIO()
        super().__init__(state, pickle.HIGHEST_PROTOCOL)
        self._held: list[Any] = []  # alive, so that no other object takes their ids
        self._digest: bytes | None = None
        try:
            self.dump(value)
        except (pickle.PickleError, TypeError, AttributeError, ValueError):
            return
        finally:
            self.clear_memo()
        self._digest = hashlib.sha256(state.getvalue()).digest()
        state.close()

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, _BY_IDENTITY):
            return None
        self._held.append(value)
        return id(value)

    def matches(self, other: "Snapshot") -> bool:
        """An object that will not show its state matches nothing."""
        return self._digest is not None and self._digest == other._digest
