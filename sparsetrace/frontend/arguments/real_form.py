"""Everything is traced in *real form*, with two parts for each complex number. The user sees one row or column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.frontend.arguments.structure import Leaf
from sparsetrace.frontend.values.array import TracerArray

REAL_FORM = (
    "Use its real form, which takes and returns the real and imaginary parts: "
    "lambda re, im: ((w := f(re + 1j * im)).real, w.imag), with argnums=(0, 1)"
)


def as_parts(array: np.ndarray) -> np.ndarray:
    """Flat, with each real part before its imaginary one."""
    return np.ascontiguousarray(array, complex).reshape(-1).view(float)


def numbers_in(vector: Any, leaf: Leaf) -> Any:
    """The leaf's own numbers in its shape, from a plain or a traced vector in real form."""
    parts = vector[leaf.span]
    if not leaf.is_complex:
        return parts.reshape(leaf.shape)
    if type(parts) is TracerArray:
        return parts.context.complex(parts[::2], parts[1::2]).reshape(leaf.shape)
    return np.array(parts, float).view(complex).reshape(leaf.shape)


def owners(layout: Sequence[Leaf]) -> np.ndarray:
    """For each place in the real form, the number that it belongs to."""
    widths = np.repeat([1 + leaf.is_complex for leaf in layout], np.array([leaf.size for leaf in layout], np.intp))
    return np.repeat(np.arange(len(widths)), widths.astype(np.intp))


def name_part(layout: Sequence[Leaf], place: int) -> str:
    """What follows the name of a place's number, if that is complex."""
    leaf = next(leaf for leaf in layout if leaf.span.start <= place < leaf.span.stop)
    return (".real", ".imag")[(place - leaf.start) % 2] if leaf.is_complex else ""


def real_jacobian(matrix: sp.csr_array, rows: Sequence[Leaf], columns: Sequence[Leaf]) -> sp.csr_array:
    """That of the real form, from a complex one."""
    require_shape(matrix, rows, columns)
    down, across = (sp.diags_array(np.where(is_imaginary(each), 1j, 1)) @ _membership(each) for each in (rows, columns))
    return sp.csr_array((down.conj() @ matrix @ across.T).real)


def is_imaginary(layout: Sequence[Leaf]) -> np.ndarray:
    """For each place in the real form."""
    return np.diff(owners(layout), prepend=-1) == 0


def folded(pattern: sp.csr_array, rows: Sequence[Leaf], columns: Sequence[Leaf]) -> sp.csr_array:
    """From the pattern of the real form to that of the numbers."""
    return _sorted(_membership(rows).T @ pattern @ _membership(columns))


def unfolded(pattern: sp.csr_array, rows: Sequence[Leaf], columns: Sequence[Leaf]) -> sp.csr_array:
    """The widest pattern of the real form that folds to this one."""
    require_shape(pattern, rows, columns)
    return _sorted(_membership(rows) @ pattern @ _membership(columns).T)


def require_shape(matrix: sp.csr_array, rows: Sequence[Leaf], columns: Sequence[Leaf]) -> None:
    shape = sum(leaf.size for leaf in rows), sum(leaf.size for leaf in columns)
    if matrix.shape != shape:
        raise ValueError(
            f"the matrix has shape {matrix.shape}, but with one row or column for each number it is {shape}"
        )


def _membership(layout: Sequence[Leaf]) -> sp.csr_array:
    numbers = owners(layout).astype(np.int32)
    places = np.arange(len(numbers) + 1, dtype=np.int32)
    return sp.csr_array((np.ones(len(numbers), bool), numbers, places), (len(numbers), sum(x.size for x in layout)))


def _sorted(product: sp.sparray) -> sp.csr_array:
    pattern = sp.csr_array(product, dtype=bool)
    pattern.sum_duplicates()
    return pattern
