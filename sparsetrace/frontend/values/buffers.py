"""Plain float arrays that traced values are written to.

The array that owns the memory is adopted first, and gets a cell for each element. Any view of it is adopted
when a hook next sees it, and gets the matching view of those cells. Meanwhile the memory holds *poison*,
a NaN with a payload of its own: if that turns up in a constant, something read the memory unseen.
"""

import itertools
import struct
from collections.abc import Iterator
from math import gcd
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.stride_tricks import as_strided

from sparsetrace.frontend.values._adoption import Adopted, address_of, adopt, bare, layout_of, lend, owner_of, stand_in
from sparsetrace.frontend.values._values import Context
from sparsetrace.frontend.values.array import TracerArray

# The payload lies in the bits that survive a cast to float32, and differs from trace to trace.
_PAYLOAD_SHIFT, _PAYLOADS, _QUIET_NAN = 29, 1 << 22, 0x7FF8 << 48
_serials = itertools.count(0x15A5A5)


class Buffers:
    def __init__(self) -> None:
        self._payload: int | None = None
        self._borrowed: list[np.ndarray] = []

    def _poison(self) -> float:
        self._payload = self._payload or next(_serials) % (_PAYLOADS - 1) + 1
        (poison,) = struct.unpack("d", struct.pack("Q", _QUIET_NAN | self._payload << _PAYLOAD_SHIFT))
        return poison

    def check(self, trace: Context, constants: np.ndarray) -> None:
        """Refuse constants that were computed from poison."""
        if self._payload is None or constants.dtype.kind not in "fc" or not np.isnan(constants).any():
            return
        for part in (constants.real, constants.imag):
            bits = part[np.isnan(part)].astype(float).view(np.uint64)
            if ((bits >> _PAYLOAD_SHIFT) % _PAYLOADS == self._payload).any():
                trace.refuse("Code that cannot be traced has read a work array that holds traced values")

    def adopt(self, trace: Context, array: np.ndarray) -> TracerArray:
        if not trace.intercepting:
            trace.refuse(
                "A plain ndarray cannot hold traced values with intercept=False; make it with np.zeros_like(x)"
            )
        owner = owner_of(array)
        if array.dtype.kind not in "fc":
            trace.refuse(f"An array of dtype {array.dtype} cannot hold traced values")
        if not array.size:
            return trace.lift(np.empty(array.shape, array.dtype))
        if layout_of(owner) is None:
            if not array.flags.writeable:
                raise ValueError("assignment destination is read-only")
            self._adopt_owner(trace, owner)
        if type(array) is not Adopted:
            if trace.gives_shells:
                return _view_of_cells(trace, array, owner)
            adopt(array, _view_of_cells(trace, array, owner))
        return stand_in(array)

    def _adopt_owner(self, trace: Context, owner: np.ndarray) -> None:
        memory = bare(owner).ravel("K")
        has_floats = owner.dtype.names or (owner.dtype.kind in "fc" and owner.itemsize >= 4)
        if address_of(memory) != address_of(owner) or not has_floats:
            trace.refuse("This array's memory is laid out in a way that cannot hold traced values")
        if owner.base is not None:
            self._borrowed.append(owner)  # the memory outlives this array, and must not lose its poison with it
        if owner.dtype.names:
            return self._lend_records(trace, owner, memory)
        # A fresh buffer's zeros can share one cell.
        flat = trace.lift(memory if np.count_nonzero(memory) else memory[0])
        flat = flat.like(flat.cells.repeat(memory.size // flat.size))
        poison: Any = complex(self._poison(), self._poison()) if flat.kind == "c" else self._poison()
        if type(owner) is np.ndarray and not trace.gives_shells:
            adopt(owner, _strided(flat, 0, owner, owner.itemsize), poison, (flat, owner.itemsize))
        else:
            lend(owner, [memory], poison, (flat, owner.itemsize))

    def _lend_records(self, trace: Context, owner: np.ndarray, memory: np.ndarray) -> None:
        """The cells are evenly spaced through the memory, so closely that each float of each field starts at one."""
        fields = list(_float_fields(memory))
        if any(field.itemsize < 4 for field in fields):
            trace.refuse("A record with a field of half precision cannot hold traced values")
        offsets = [address_of(field) - address_of(owner) for field in fields]
        spacing = gcd(*offsets, *(size for field in fields for size in (field.itemsize, *field.strides)))
        flat = trace.lift(np.zeros(1)).repeat(owner.nbytes // spacing)
        for field, offset in zip(fields, offsets, strict=True):
            _strided(flat, offset // spacing, field, spacing)[...] = field
        lend(owner, fields, self._poison(), (flat, spacing))


def _float_fields(array: np.ndarray) -> Iterator[np.ndarray]:
    if array.dtype.kind in "fc":
        yield from (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    for name in array.dtype.names or ():
        if array[name].size:
            yield from _float_fields(array[name])


def _is_among_fields(view: np.ndarray, owner: np.ndarray) -> bool:
    """Whether each number of a view of records is one of their floats, or two of them."""
    size, record = view.itemsize // (2 if view.dtype.kind == "c" else 1), np.zeros(1, owner.dtype)
    is_start = np.zeros(owner.itemsize, bool)
    for field in _float_fields(record):
        is_start[_offsets(field, record)] = field.itemsize == size
    offsets = _offsets(view, owner)
    return bool(is_start[np.array([offsets, offsets + view.itemsize - size]) % owner.itemsize].all())


def _offsets(view: np.ndarray, owner: np.ndarray) -> np.ndarray:
    steps = map(np.multiply, view.strides, np.indices(view.shape, sparse=True))
    return np.asarray(sum(steps, address_of(view) - address_of(owner)))


def _view_of_cells(trace: Context, view: np.ndarray, owner: Any) -> TracerArray:
    layout = layout_of(owner)
    assert layout is not None
    flat, spacing = trace.lift(layout[0]), layout[1]
    if flat.kind == "c" and view.dtype.kind == "f":
        flat, spacing = flat.view(float), spacing // 2
    start, within = divmod(address_of(view) - address_of(owner), spacing)
    if type(owner) is not Adopted and owner.dtype.names:
        fits = _is_among_fields(view, owner) and (view.dtype.kind == "f" or view.itemsize == 2 * spacing)
    else:
        fits = view.itemsize == spacing * (1 if view.dtype.kind == flat.kind else 2)
    is_aligned = all(stride % spacing == 0 for stride, n in zip(view.strides, view.shape, strict=True) if n > 1)
    if within or not is_aligned or not fits:
        trace.refuse("An array that holds traced values cannot be viewed as another type")
    if view.dtype.kind == flat.kind:
        return _strided(flat, start, view, spacing)
    steps = [stride // spacing for stride in view.strides]
    return strided(flat[start:], (*view.shape, 2), [*steps, 1], view.flags.writeable).view(complex)[..., 0]


def _strided(flat: TracerArray, start: int, model: np.ndarray, itemsize: int) -> TracerArray:
    if model.flags.c_contiguous and model.flags.writeable and model.itemsize == itemsize:
        return flat.like(flat.cells[start : start + model.size].reshape(model.shape))
    return strided(flat[start:], model.shape, [stride // itemsize for stride in model.strides], model.flags.writeable)


def strided(array: TracerArray, shape: Any, steps: Any, writeable: bool) -> TracerArray:
    """``as_strided``, with strides in items. Cells may be pointers, so it must not reach past their memory."""
    cells = array.cells
    owner = owner_of(cells)
    view = as_strided(cells, shape, [step * cells.itemsize for step in steps], writeable=writeable)
    (low, high), (first, last) = byte_bounds(owner), byte_bounds(view)
    if view.size and (first < low or last > high):
        array.context.refuse("A strided view reaches outside the array that it is a view of")
    return array.like(view)
