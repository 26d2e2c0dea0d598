"""``einsum`` and the products that are cases of it. Constant zeros drop their terms, as in ``@``."""

from collections import Counter
from itertools import combinations
from math import prod
from string import ascii_lowercase, ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.stride_tricks import as_strided

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import common_kind, kind_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import counted, keeping_zeros
from sparsetrace.lowerings.common.linear import dense_map, factors
from sparsetrace.lowerings.numpy.keywords import with_keywords
from sparsetrace.lowerings.numpy.products import batched_product, sum_of_products
from sparsetrace.lowerings.numpy.ufuncs import deliver

# A label is a letter, or a negative number for one of the axes that an ellipsis stands for.
Label = str | int


class _Factor(NamedTuple):
    array: Any
    labels: list[Label]

    def arranged(self, *groups: list[Label]) -> Any:
        """With one axis for each group of labels."""
        lengths = dict(zip(self.labels, self.array.shape, strict=True))
        array = self.array.transpose([self.labels.index(label) for group in groups for label in group])
        return array.reshape([prod(lengths[label] for label in group) for group in groups])


def _labels(subscripts: str, ndim: int) -> list[Label]:
    before, dots, after = subscripts.partition("...")
    return [*before, *(range(len(before + after) - ndim, 0) if dots else ()), *after]


def _subscripts_and_operands(args: tuple[Any, ...]) -> tuple[str, tuple[Any, ...]]:
    if isinstance(args[0], str):
        return args[0].replace(" ", ""), args[1:]

    def spell(numbers: Any) -> str:
        return "".join("..." if number is ... else (ascii_uppercase + ascii_lowercase)[number] for number in numbers)

    output = f"->{spell(args[-1])}" if len(args) % 2 else ""
    return ",".join(map(spell, args[1::2])) + output, args[:-1:2]


def _on_diagonals(array: Any, labels: list[Label], lengths: dict[Label, int]) -> _Factor:
    """A view with one axis for each distinct label, broadcast to that label's length."""
    cells = array.cells if type(array) is TracerArray else array
    strides = dict.fromkeys(labels, 0)
    for label, stride, length in zip(labels, cells.strides, cells.shape, strict=True):
        strides[label] += stride if length > 1 else 0
    view = as_strided(cells, [lengths[label] for label in strides], list(strides.values()))
    return _Factor(array.like(view) if type(array) is TracerArray else view, list(strides))


def _multiplied(trace: Trace, a: _Factor, b: _Factor, needed: set[Label], lengths: dict[Label, int]) -> _Factor:
    shared = [label for label in a.labels if label in b.labels]
    batch, inner = [label for label in shared if label in needed], [label for label in shared if label not in needed]
    rows, columns = ([label for label in factor.labels if label not in shared] for factor in (a, b))
    product = batched_product(trace, a.arranged(batch, rows, inner), b.arranged(batch, inner, columns))
    return _Factor(product.reshape([lengths[label] for label in batch + rows + columns]), batch + rows + columns)


@lowers(np.einsum)
def einsum(
    trace: Trace,
    *args: Any,
    out: Any = None,
    dtype: Any = None,
    order: Any = "K",
    casting: Any = "safe",
    optimize: Any = False,
) -> Any:
    subscripts, operands = _subscripts_and_operands(args)
    arrays = [trace.operand(operand) for operand in operands]
    if dtype is not None:
        arrays = [array.astype(dtype, casting=casting, copy=False) for array in arrays]
    np.einsum(subscripts, *(np.zeros([1] * array.ndim) for array in arrays))  # NumPy's complaints about subscripts
    inputs, arrow, result = subscripts.partition("->")
    labels = [_labels(part, array.ndim) for part, array in zip(inputs.split(","), arrays, strict=True)]
    lengths: dict[Label, int] = {}
    for array, names in zip(arrays, labels, strict=True):
        for label, length in zip(names, array.shape, strict=True):
            (lengths[label],) = np.broadcast_shapes(lengths.get(label, 1), length)
    if not arrow:
        result = "..." + "".join(sorted(letter for letter in inputs if letter.isalpha() and inputs.count(letter) == 1))
    output = _labels(result, len(result.replace("...", "")) + sum(type(label) is int for label in lengths))
    kind = common_kind("b", *(kind_of(array.dtype) for array in arrays)) if dtype is None else kind_of(dtype)

    uses = Counter(label for names in [*labels, output] for label in set(names))
    factors = []
    for array, names in zip(arrays, labels, strict=True):
        array, names = _on_diagonals(array, names, lengths)
        if alone := tuple(k for k, label in enumerate(names) if uses[label] == 1):
            array = trace.operand(array.sum(alone))
        factors.append(_Factor(array, [label for label in names if uses[label] > 1]))
    array, names = _contracted(trace, factors, output, lengths)
    return deliver(trace, trace.lift(array, kind).transpose([names.index(label) for label in output]), out)


def _contracted(trace: Trace, factors: list[_Factor], output: list[Label], lengths: dict[Label, int]) -> _Factor:
    """Multiply two factors at a time, those with the fewest terms first."""
    while len(factors) > 1:
        pair = min(
            combinations(range(len(factors)), 2),
            key=lambda pair: prod(lengths[label] for label in {*factors[pair[0]].labels, *factors[pair[1]].labels}),
        )
        b, a = factors.pop(pair[1]), factors.pop(pair[0])
        factors.append(_multiplied(trace, a, b, set(output).union(*(factor.labels for factor in factors)), lengths))
    return factors[0]


@lowers(np.tensordot)
def tensordot(trace: Trace, a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = trace.operand(a), trace.operand(b)
    of_a, of_b = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    of_a, of_b = list(normalize_axis_tuple(of_a, a.ndim)), list(normalize_axis_tuple(of_b, b.ndim))
    if [a.shape[k] for k in of_a] != [b.shape[k] for k in of_b]:
        raise ValueError("shape-mismatch for sum")
    left = [k for k in range(a.ndim) if k not in of_a]
    right = [k for k in range(b.ndim) if k not in of_b]
    product = batched_product(
        trace,
        _Factor(a, [*range(a.ndim)]).arranged([], [*left], [*of_a]),
        _Factor(b, [*range(b.ndim)]).arranged([], [*of_b], [*right]),
    )
    return product.reshape([a.shape[k] for k in left] + [b.shape[k] for k in right])


@lowers(np.inner)
def inner(trace: Trace, a: Any, b: Any, /) -> Any:
    return trace.result(tensordot(trace, a, b, (-1, -1))) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


@lowers(np.outer)
def outer(trace: Trace, a: Any, b: Any, out: Any = None) -> Any:
    return deliver(trace, tensordot(trace, np.ravel(a), np.ravel(b), 0), out)


@lowers(np.kron)
def kron(trace: Trace, a: Any, b: Any) -> Any:
    a, b = trace.operand(a), trace.operand(b)
    if not (a.ndim and b.ndim):
        return a * b
    ndim = max(a.ndim, b.ndim)
    a, b = (factor.reshape((1,) * (ndim - factor.ndim) + factor.shape) for factor in (a, b))
    interleaved = tensordot(trace, a, b, 0).transpose([k + side for k in range(ndim) for side in (0, ndim)])
    return trace.result(interleaved.reshape([m * n for m, n in zip(a.shape, b.shape, strict=True)]))


def _conjugated(array: Any) -> Any:
    return array.conj() if array.dtype.kind == "c" else array


@lowers(np.vdot)
def vdot(trace: Trace, a: Any, b: Any, /) -> Any:
    return np.dot(_conjugated(trace.operand(a).ravel()), np.ravel(b))


@lowers(np.vecdot)
def vecdot(trace: Trace, a: Any, b: Any, /, out: Any = None, **options: Any) -> Any:
    if options:
        return with_keywords(np.vecdot, trace, a, b, out, options)
    a, b = trace.operand(a), trace.operand(b)
    return deliver(trace, (_conjugated(a)[..., None, :] @ b[..., None])[..., 0, 0], out)


def matvec(trace: Trace, a: Any, b: Any, /, out: Any = None, **options: Any) -> Any:
    if options:
        return with_keywords(np.matvec, trace, a, b, out, options)
    return deliver(trace, (a @ trace.operand(b)[..., None])[..., 0], out)


def vecmat(trace: Trace, a: Any, b: Any, /, out: Any = None, **options: Any) -> Any:
    if options:
        return with_keywords(np.vecmat, trace, a, b, out, options)
    return deliver(trace, (_conjugated(trace.operand(a))[..., None, :] @ b)[..., 0, :], out)


if hasattr(np, "matvec"):  # new in NumPy 2.2
    lowers(np.matvec)(matvec)
    lowers(np.vecmat)(vecmat)


@lowers(np.cross)
def cross(trace: Trace, a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: Any = None) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = _moved(trace.lift(a), axisa, -1), _moved(trace.lift(b), axisb, -1)
    if not {a.shape[-1], b.shape[-1]} <= {2, 3}:
        raise ValueError("incompatible dimensions for cross product (dimension must be 2 or 3)")
    flat = a.shape[-1] == b.shape[-1] == 2
    a, b = (v if v.shape[-1] == 3 else trace.lift(np.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 1)])) for v in (a, b))
    has_zeros = not (counted(trace, a).all() and counted(trace, b).all())

    def terms(of_a: list[int], of_b: list[int]) -> Any:
        u, v = a.like(a.cells.take(of_a, -1)), b.like(b.cells.take(of_b, -1))
        return keeping_zeros(trace, keeping_zeros(trace, u * v, u), v) if has_zeros else u * v

    product = terms([1, 2, 0], [2, 0, 1]) - terms([2, 0, 1], [1, 2, 0])
    return trace.result(product[..., 2]) if flat else _moved(product, -1, axisc)


def _moved(array: TracerArray, source: int, destination: int) -> TracerArray:
    return array if source == destination and array.ndim else array.like(np.moveaxis(array.cells, source, destination))


@lowers(np.trace)
def diagonal_sum(
    trace: Trace, a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None, out: Any = None
) -> Any:
    return np.sum(trace.lift(a).diagonal(offset, axis1, axis2), -1, dtype, out)


@lowers(np.convolve)
def convolve(trace: Trace, a: Any, v: Any, mode: str = "full") -> Any:
    a, v = factors(trace, np.atleast_1d(trace.operand(a)), np.atleast_1d(trace.operand(v)))
    if a.ndim > 1 or v.ndim > 1 or not (a.size and v.size):
        raise ValueError("a convolution needs two one-dimensional arrays that are not empty")
    short, long = sorted([len(a), len(v)])
    windows = {"full": (0, long + short - 1), "same": ((short - 1) // 2, long), "valid": (short - 1, long - short + 1)}
    if mode not in windows:
        raise ValueError(f"mode must be one of 'valid', 'same', or 'full' (got {mode!r})")
    start, count = windows[mode]
    kernel, signal = (a, v) if type(v) is TracerArray else (v, a)
    if type(kernel) is not TracerArray and len(kernel) == short and trace.zeros != "keep":
        # The zeros that pad the signal give no terms.
        margin = np.zeros(short - 1, signal.dtype)
        padded = trace.lift(np.concatenate([margin, signal, margin]))
        taps = np.flatnonzero(counted(trace, kernel))
        lines = padded.cells[np.arange(start + short - 1, start + short - 1 + count)[:, None] - taps]
        return dense_map(trace, kernel[taps][None, None], padded.like(lines[None])).reshape(count)
    in_a, in_v = np.flatnonzero(counted(trace, a)), np.flatnonzero(counted(trace, v))
    places = in_a[:, None] + in_v - start
    i, j = np.nonzero((places >= 0) & (places < count))
    return sum_of_products(trace, a[in_a[i]], v[in_v[j]], places[i, j], count)


@lowers(np.correlate)
def correlate(trace: Trace, a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = trace.operand(a), _conjugated(trace.operand(v))
    # NumPy centers the window by the longer of the two.
    return convolve(trace, a, v[::-1], mode) if len(a) >= len(v) else convolve(trace, v, a[::-1], mode)[::-1]
