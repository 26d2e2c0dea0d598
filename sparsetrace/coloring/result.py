"""The result of a coloring: seeds, compression and decompression."""

import operator
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import recovery, storage
from sparsetrace.coloring.graph import Graph, count_colors
from sparsetrace.patterns.matrices import entries_of

# The display package builds on this one, and fills these in.
PAINTERS: dict[str, Callable[["Coloring"], Any]] = {}


class Coloring:
    """Groups of columns and rows that share a derivative product, and the way back from the products to the matrix.

    Get one from `color_jacobian`, `color_hessian` or `Coloring.load`. It never changes.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import color_jacobian
    >>> J = np.array([[1.0, 2.0, 0.0], [0.0, 3.0, 4.0]])
    >>> coloring = color_jacobian(J, partition="column")
    >>> coloring.column_colors.tolist()
    [0, 1, 0]
    >>> coloring.decompress(forward=J @ coloring.forward_seed()).toarray()
    array([[1., 2., 0.],
           [0., 3., 4.]])
    """

    def __init__(self, record: storage.Record) -> None:
        if not isinstance(record, storage.Record):
            raise TypeError("a Coloring comes from color_jacobian, color_hessian or Coloring.load")
        self._record = record
        m, n = record.rows.size, record.rows.width
        self._forward_shape = (m, count_colors(record.column_colors))
        self._reverse_shape = (count_colors(record.row_colors), n)
        self._layouts: dict[tuple[str, str | None], recovery.Layout] = {}

    @property
    def pattern(self) -> sp.csr_array:
        """A copy of the pattern that was colored, as a sorted ``csr_array`` of True."""
        return self._record.rows.matrix().copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The pattern's shape, ``(m, n)``."""
        return self._record.rows.size, self._record.rows.width

    @property
    def partition(self) -> str:
        """What is colored: ``"column"`` (as in every Hessian), ``"row"`` or ``"both"``."""
        return self._record.partition

    @property
    def decompression(self) -> str:
        """``"direct"`` or ``"substitution"``."""
        return self._record.decompression

    @property
    def symmetric(self) -> bool:
        """Whether this is the coloring of a Hessian."""
        return self._record.symmetric

    @property
    def ncolors(self) -> int:
        """The number of products, forward and reverse together."""
        return self._forward_shape[1] + self._reverse_shape[0]

    @property
    def lower_bound(self) -> int:
        """A proven bound: no coloring with this partition and decompression has fewer colors."""
        return self._record.lower_bound

    @property
    def column_colors(self) -> np.ndarray:
        """The color of each column, from 0; -1 where a column is in no forward product."""
        return _read_only(self._record.column_colors)

    @property
    def row_colors(self) -> np.ndarray:
        """The color of each row, from 0; -1 where a row is in no reverse product."""
        return _read_only(self._record.row_colors)

    def forward_seed(self, sparse: bool = False) -> Any:
        """The n x p matrix S with a 1 where a column has a color: dense, or a ``csc_array`` if `sparse`."""
        return _seed(self._record.column_colors, sparse)

    def reverse_seed(self, sparse: bool = False) -> Any:
        """The m x q matrix W with a 1 where a row has a color: dense, or a ``csc_array`` if `sparse`."""
        return _seed(self._record.row_colors, sparse)

    def compress(self, matrix: Any) -> Any:
        """The dense products of a known matrix, which `decompress` turns back into it.

        Parameters
        ----------
        matrix : sparse or dense matrix
            It must be zero outside the pattern.

        Returns
        -------
        ndarray or tuple of ndarray
            ``matrix @ S`` for a column partition, ``W.T @ matrix`` for a row partition, and the pair for both.
        """
        shape = entries_of(matrix, "matrix").shape
        if shape != self.shape:
            raise ValueError(f"matrix must have shape {self.shape}, not {shape}")
        matrix = sp.csr_array(matrix if sp.issparse(matrix) else _storable(np.asarray(matrix)), copy=True)
        rows, columns = (matrix.astype(bool) > self._record.rows.matrix()).nonzero()
        if len(rows):
            raise ValueError(f"matrix has a nonzero at ({rows[0]}, {columns[0]}), outside the pattern")
        forward = (matrix @ self.forward_seed(sparse=True)).toarray()
        reverse = (self.reverse_seed(sparse=True).T @ matrix).toarray()
        return {"column": forward, "row": reverse, "both": (forward, reverse)}[self.partition]

    def decompress(
        self,
        forward: Any = None,
        reverse: Any = None,
        *,
        format: Literal["csr", "csc", "coo"] = "csr",
        triangle: Literal["lower", "upper"] | None = None,
        out: Any = None,
        color: int | None = None,
    ) -> Any:
        """Recover the matrix from its products with the seeds.

        Parameters
        ----------
        forward : array_like, shape (m, p)
            ``J @ forward_seed()``. Leave it out where no column has a color.
        reverse : array_like, shape (q, n)
            ``reverse_seed().T @ J``. Leave it out where no row has a color.
        format : {"csr", "csc", "coo"}
            The format of the result. COO entries come in row-major order.
        triangle : {None, "lower", "upper"}
            Keep only this triangle, with the diagonal.
        out : sparse matrix or ndarray, optional
            Where to write: an earlier result, whose own format then holds, or a 1-D array for just the values.
        color : int, optional
            Take the 1-D product of this one color, as `forward` or `reverse`, and write only the entries it holds.
            The rest of `out` stays as it is; the rest of a fresh result is zero. Needs direct decompression.

        Returns
        -------
        sparse array or ndarray
            `out`, or else a sparse array that shares no memory. It stores every entry of the pattern, even a zero.
        """
        if out is not None and sp.issparse(out):
            format = out.format
        layout = self._layouts.get((format, triangle)) or self._new_layout(format, triangle)
        if color is not None:
            return self._decompress_color(layout, forward, reverse, operator.index(color), out)
        forward = _product(forward, self._forward_shape, "forward")
        reverse = _product(reverse, self._reverse_shape, "reverse")
        if out is None:
            return layout.wrap(layout.values((forward, reverse.T), None))
        layout.values((forward, reverse.T), _storage_of(out, layout, np.result_type(forward, reverse)))
        return out

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the coloring to exactly this path, as an .npz file. A failed write leaves an older file whole."""
        storage.save(self._record, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Coloring":
        """Read what `save` wrote. A damaged, foreign or inconsistent file raises ``ValueError``."""
        return cls(storage.load(path))

    def __repr__(self) -> str:
        kind = "symmetric" if self.symmetric else self.partition
        return (
            f"<Coloring of a {self.shape[0]} x {self.shape[1]} pattern: {kind}, {self.decompression}, "
            f"{self.ncolors} color{'s' * (self.ncolors != 1)} (lower bound {self.lower_bound})>\n"
            + PAINTERS["text"](self)
        ).rstrip()

    def _repr_png_(self) -> bytes | None:
        return PAINTERS["png"](self)

    def __reduce__(self) -> tuple[type, tuple[storage.Record]]:
        return type(self), (self._record,)

    @cached_property
    def _plan(self) -> recovery.Plan:
        record = self._record
        if record.symmetric:
            return recovery.plan_symmetric(record.rows, record.column_colors)
        if record.partition == "both":
            return recovery.plan_two_sided(record.rows, record.column_colors, record.row_colors)
        reverse = record.partition == "row"
        colors = record.row_colors if reverse else record.column_colors
        return recovery.plan_one_sided(record.rows, colors, reverse=reverse)

    def _new_layout(self, format: str, triangle: str | None) -> recovery.Layout:
        if format not in recovery.FORMATS:
            raise ValueError(f"format must be 'csr', 'csc' or 'coo', not {format!r}")
        if triangle not in recovery.TRIANGLES:
            raise ValueError(f"triangle must be None, 'lower' or 'upper', not {triangle!r}")
        layout = self._layouts[format, triangle] = recovery.Layout(self._record.rows, self._plan, format, triangle)
        return layout

    def _decompress_color(self, layout: recovery.Layout, forward: Any, reverse: Any, color: int, out: Any) -> Any:
        if (forward is None) == (reverse is None):
            raise ValueError("with color=, pass one product: either forward= or reverse=")
        name, product = ("forward", forward) if reverse is None else ("reverse", reverse)
        length, count = self._forward_shape if reverse is None else self._reverse_shape[::-1]
        if not 0 <= color < count:
            raise ValueError(f"color must lie in [0, {count}) for a {name} product, not {color}")
        product = _product(product, (length,), name)
        if out is None:
            out = layout.wrap(np.zeros(layout.size, product.dtype))
        layout.write_color(product, color, reverse is not None, _storage_of(out, layout, product.dtype))
        return out


def colored_rows(coloring: Coloring) -> Graph:
    """The coloring's own pattern, which must not be changed."""
    return coloring._record.rows


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _seed(colors: np.ndarray, sparse: bool) -> Any:
    colored = np.flatnonzero(colors >= 0)
    shape = (len(colors), count_colors(colors))
    if sparse:
        return sp.csc_array((np.ones(len(colored)), (colored, colors[colored])), shape=shape)
    seed = np.zeros(shape)
    seed[colored, colors[colored]] = 1.0
    return seed


def _product(product: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """A product as a floating-point array of the right shape."""
    if product is None:
        if 0 not in shape:
            raise ValueError(f"this coloring needs {name}=, the {name} products of shape {shape}")
        return np.empty(shape, np.float32)
    if type(product) is not np.ndarray:
        product = product.toarray() if sp.issparse(product) else np.asarray(product)
    if product.shape != shape:
        hint = f"; this coloring has no {name} colors" if 0 in shape else ""
        hint = "; it looks transposed" if product.shape == shape[::-1] else hint
        raise ValueError(f"{name} must have shape {shape}, not {product.shape}{hint}")
    if product.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {product.dtype}")
    return _storable(product)


def _storable(array: np.ndarray) -> np.ndarray:
    """Numbers in a floating type that scipy.sparse can hold, which rules out half precision and foreign byte order."""
    dtype = np.promote_types(array.dtype, np.float32) if array.dtype.kind in "fc" else np.float64
    return array.astype(dtype, copy=False)


def _storage_of(out: Any, layout: recovery.Layout, dtype: np.dtype) -> np.ndarray:
    """The array of values behind `out`, once it is known to fit."""
    if sp.issparse(out):
        if not layout.fits(out):
            raise ValueError("out must store just the entries that decompress returns, in sorted order")
        out = out.data
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a sparse matrix or a NumPy array, not {type(out).__name__}")
    if out.shape != (layout.size,):
        raise ValueError(f"out must have one value for each entry, shape {(layout.size,)}, not {out.shape}")
    if not np.can_cast(dtype, out.dtype, "same_kind"):
        raise TypeError(f"out has dtype {out.dtype}, which cannot hold these products")
    if not out.flags.writeable:
        raise ValueError("out is read-only")
    return out
