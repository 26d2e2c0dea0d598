"""Keeps a replayed tape true to the arguments that are not differentiated."""

import io
import pickle
from types import FunctionType, ModuleType
from typing import Any

import numpy as np


def holds_only_floats(value: Any) -> bool:
    """Whether an argument can be an input of the tape. A list cannot: f would get an array in its place."""
    if type(value) is np.ndarray:
        return value.dtype == np.float64
    if type(value) is dict:
        value = tuple(value.values())
    if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
        return bool(value) and all(map(holds_only_floats, value))
    return type(value) in (float, np.float64)


def holds_stencil(value: Any) -> bool:
    """Whether an argument of floats holds a matrix with zeros, which count as sparsity only while it is a constant."""
    if isinstance(value, dict | tuple):
        return any(map(holds_stencil, value.values() if isinstance(value, dict) else value))
    return np.ndim(value) > 1 and not value.all()


class Fingerprint:
    """The contents of a value at one time. Comparing two never calls the value's own ``==``.

    Code counts by identity. A value that cannot be pickled equals nothing, not even its own earlier self.
    """

    def __init__(self, value: Any) -> None:
        self._code: list[Any] = []  # kept alive, so that no other object gets the same id
        self._contents: Any = (type(value), value)
        if type(value) not in (int, bool, str, type(None)):
            stream = io.BytesIO()
            try:
                _Pickler(stream, self._code).dump(value)
                self._contents = stream.getvalue()
            except Exception:
                self._contents = object()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._contents == other._contents


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, code: list[Any]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.code = code

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, FunctionType | ModuleType | type):
            return None
        self.code.append(value)
        return id(value)
