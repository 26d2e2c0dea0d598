"""What f returns, as one flat vector."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsetrace.frontend.arguments.contents import is_record
from sparsetrace.frontend.arguments.real_form import as_parts
from sparsetrace.frontend.arguments.records import Record, output_record
from sparsetrace.frontend.arguments.structure import Leaf, is_container, is_number, map_leaves
from sparsetrace.frontend.values._adoption import bare
from sparsetrace.frontend.values._values import Traced, TracerScalar
from sparsetrace.frontend.values.foreign import unwrapped
from sparsetrace.frontend.values.trace import Trace

NO_OUTPUT = "f's {} is None. If f fills an argument in place, name that argument with out="
_COMMON_NUMBERS = {float, int, np.float64, TracerScalar}
_Piece = tuple[np.ndarray, tuple[int, ...], bool]  # a leaf's part of the flat vector, its shape, and whether complex


class Outputs(NamedTuple):
    """``flat`` holds numbers, or cells. ``structure`` is what f returned, with a ``Leaf`` for each number or array."""

    flat: np.ndarray
    layout: list[Leaf]
    structure: Any

    @property
    def size(self) -> int:
        """In numbers, each of which may be complex."""
        return sum(leaf.size for leaf in self.layout)


def plain_outputs(result: Any, dtype: np.dtype[Any], complex_labels: Container[str] | None = None) -> Outputs:
    """In real form, unless the dtype is complex. Where labels are given, a complex value under any other is NaN."""

    def numbers(label: str, value: Any) -> _Piece:
        array = np.asarray(value)
        if array.dtype == object and any(map(np.iscomplexobj, array.flat)):
            array = array.astype(complex)
        is_complex = array.dtype.kind == "c"
        if dtype.kind != "c":
            if is_complex if complex_labels is None else label in complex_labels:
                return as_parts(array), array.shape, True
            if is_complex:  # as (-1.0) ** 0.5 is, outside f's real domain
                array = np.where(array.imag == 0, array.real, np.nan)
        return array.astype(dtype, copy=False).ravel(), array.shape, False

    return _flattened(result, numbers, dtype)


def traced_outputs(result: Any, trace: Trace, complex_labels: set[str]) -> Outputs:
    """In real form. The labels of complex outputs join the others."""

    def cells(label: str, value: Any) -> _Piece:
        array = trace.lift(value)
        if array.kind != "c" and label not in complex_labels:
            return array.cells.ravel(), array.cells.shape, False
        complex_labels.add(label)
        return np.stack([array.real.cells, array.imag.cells], axis=-1).ravel(), array.shape, True

    return _flattened(result, cells, trace.engine.cell_dtype)


def _flattened(result: Any, as_piece: Callable[[str, Any], _Piece], dtype: np.dtype[Any]) -> Outputs:
    pieces = [np.empty(0, dtype)]
    layout: list[Leaf] = []
    structure = map_leaves(partial(_add, as_piece, pieces, layout), result, "output", _is_branch)
    return Outputs(np.concatenate(pieces), layout, structure)


def _add(
    as_piece: Callable[[str, Any], _Piece], pieces: list[np.ndarray], layout: list[Leaf], label: str, value: Any
) -> Leaf | Record:
    if is_record(value):
        record, add = output_record(value), partial(_add, as_piece, pieces, layout)
        parts = {name: map_leaves(add, item, f"{label}.{name}", _is_branch) for name, item in record.variables.items()}
        return record._replace(variables=parts)
    flat, shape, is_complex = as_piece(label, value if type(value) is list else _checked(label, value))
    layout.append(Leaf(label, shape, layout[-1].span.stop if layout else 0, is_complex))
    pieces.append(flat)
    return layout[-1]


def _is_branch(value: Any) -> bool:
    """A list of scalars is one array, as it is to SciPy."""
    if type(value) is list:
        return not (set(map(type, value)) <= _COMMON_NUMBERS or all(map(is_number, value)))
    return is_container(value)


def _checked(label: str, value: Any) -> Any:
    if value is None:
        raise TypeError(NO_OUTPUT.format(label))
    value = bare(value)
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, Traced):
        if value.dtype.kind in "biufcO":
            return value
    elif isinstance(value, Traced) or is_number(value):
        return value
    elif hasattr(value, "__array__"):
        return unwrapped(value)
    what = f"an array of dtype {value.dtype}" if isinstance(value, np.ndarray) else f"of type {type(value).__name__}"
    raise TypeError(f"f's {label} is {what}, but it must be numbers, arrays, or tuples, lists, dicts or dataclasses")
