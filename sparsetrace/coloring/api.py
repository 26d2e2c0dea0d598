"""The two entry points, and the checks on their arguments."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsetrace.coloring import orders
from sparsetrace.coloring.graph import Graph, no_colors, require_colorable, require_symmetric
from sparsetrace.coloring.jacobian import JacobianSearch
from sparsetrace.coloring.result import Coloring
from sparsetrace.coloring.search import SEARCHES, Strategy
from sparsetrace.coloring.storage import DECOMPRESSIONS, PARTITIONS, Record
from sparsetrace.coloring.symmetric import SymmetricProblem
from sparsetrace.patterns._indices import small_rows
from sparsetrace.patterns.matrices import PatternLike, as_pattern, warn_of_nan

Decompression = Literal["direct", "substitution"]
OrderName = Literal[
    "auto",
    "best",
    "optimal",
    "natural",
    "random",
    "largest_first",
    "smallest_last",
    "incidence_degree",
    "dynamic_largest_first",
    "saturation",
]
Order = OrderName | Sequence[int] | np.ndarray
_ORDERS = (*SEARCHES, *orders.NAMED)


def color_jacobian(
    pattern: PatternLike,
    partition: Literal["auto", "column", "row", "both"] = "auto",
    decompression: Decompression = "direct",
    order: Order = "auto",
    *,
    reverse_cost: float = 1.0,
    seed: int = 0,
    time_limit: float = 10.0,
) -> Coloring:
    """Group the columns or rows of a Jacobian so that one product for each group gives every entry.

    Parameters
    ----------
    pattern : sparse or dense matrix, shape (m, n)
        The entries are all that a sparse matrix stores, zeros included, or the nonzeros of a dense one.
    partition : {"auto", "column", "row", "both"}
        Columns need forward products and rows reverse products. ``"auto"`` takes the cheapest of the three.
    decompression : {"direct", "substitution"}
        Substitution lets ``"both"`` do with fewer colors, at some round-off. One side alone is always read directly.
    order : str or array of int
        ``"auto"`` is quick and finds stencils, ``"best"`` searches at length, and ``"optimal"`` then solves a small
        pattern exactly. ``"natural"``, ``"random"``, ``"largest_first"``, ``"smallest_last"``, ``"incidence_degree"``,
        ``"dynamic_largest_first"`` and ``"saturation"`` color greedily in that order. So does a permutation of the
        columns, of the rows, or for ``"both"`` of the n columns followed by the m rows.
    reverse_cost : float
        The cost of a reverse product, where a forward product costs 1.
    seed : int
        Seeds the random orders.
    time_limit : float
        The seconds that ``"optimal"`` may spend on each partition's integer program.

    Returns
    -------
    Coloring
        Proven optimal if ``ncolors == lower_bound``.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import color_jacobian
    >>> arrow = np.eye(50)
    >>> arrow[0, :] = arrow[:, 0] = 1
    >>> color_jacobian(arrow, partition="column").ncolors
    50
    >>> coloring = color_jacobian(arrow)
    >>> coloring.partition, coloring.ncolors, coloring.lower_bound
    ('both', 3, 3)
    """
    _require_one_of("partition", partition, ("auto", *PARTITIONS))
    _require_one_of("decompression", decompression, DECOMPRESSIONS)
    if not 0 < _number("reverse_cost", reverse_cost) < math.inf:
        raise ValueError(f"reverse_cost must be positive and finite, not {reverse_cost}")
    rows = _rows_of(pattern)
    partitions: tuple[str, ...] = PARTITIONS if partition == "auto" else (partition,)
    if not isinstance(order, str):
        order, partitions = _given_order(order, partitions, rows)
    strategy = _strategy(order, seed, time_limit)
    search = JacobianSearch(rows, decompression == "substitution", float(reverse_cost))
    column_colors, row_colors, chosen, bound = search.solve(partitions, strategy)
    return Coloring(Record(rows, column_colors, row_colors, chosen, decompression, False, bound))


def color_hessian(
    pattern: PatternLike,
    decompression: Decompression = "direct",
    order: Order = "auto",
    *,
    seed: int = 0,
    time_limit: float = 10.0,
) -> Coloring:
    """Group the columns of a Hessian so that one product for each group gives every entry, using its symmetry.

    Parameters
    ----------
    pattern : sparse or dense matrix, shape (n, n)
        Symmetric, or one triangle. The entries are all that a sparse matrix stores, or the nonzeros of a dense one.
    decompression : {"direct", "substitution"}
        A star coloring, whose entries are read off, or an acyclic one, which has fewer colors and some round-off.
    order, seed, time_limit
        As in `color_jacobian`. A permutation is one of the n columns.

    Returns
    -------
    Coloring
        It takes forward products, ``H @ coloring.forward_seed()``.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsetrace import color_hessian
    >>> tridiagonal = np.eye(9, k=-1) + np.eye(9) + np.eye(9, k=1)
    >>> color_hessian(tridiagonal).ncolors, color_hessian(tridiagonal, "substitution").ncolors
    (3, 2)
    """
    _require_one_of("decompression", decompression, DECOMPRESSIONS)
    rows = _rows_of(pattern)
    if rows.size != rows.width or not rows.is_symmetric():
        rows = _mirrored(rows)
    if not isinstance(order, str):
        order = orders.as_permutation(order, {"columns": rows.size})
    problem = SymmetricProblem(rows, acyclic=decompression == "substitution")
    colors = problem.solve(_strategy(order, seed, time_limit))
    return Coloring(Record(rows, colors, no_colors(rows.size), "column", decompression, True, problem.lower_bound))


def _rows_of(pattern: Any) -> Graph:
    if sp.issparse(pattern):
        if rows := small_rows(pattern):
            warn_of_nan(pattern, "pattern")
            return Graph(*rows, pattern.shape[1])
        require_colorable(*pattern.shape)  # before a pointer is made for each row
    return Graph.of(as_pattern(pattern))


def _mirrored(triangle: Graph) -> Graph:
    matrix = triangle.matrix()
    rows, columns = matrix.tocoo().coords
    if triangle.size != triangle.width or ((rows < columns).any() and (rows > columns).any()):
        require_symmetric(triangle)
    return Graph.of(as_pattern(matrix + matrix.T))


def _given_order(order: ArrayLike, partitions: tuple[str, ...], rows: Graph) -> tuple[np.ndarray, tuple[str, ...]]:
    """A permutation, and those of the partitions that its length fits."""
    things = {"column": "columns", "row": "rows", "both": "columns and rows"}
    sizes = {"column": rows.width, "row": rows.size, "both": rows.width + rows.size}
    permutation = orders.as_permutation(order, {things[name]: sizes[name] for name in partitions})
    return permutation, tuple(name for name in partitions if len(permutation) in (sizes[name], sizes["both"]))


def _strategy(order: str | np.ndarray, seed: Any, time_limit: Any) -> Strategy:
    if not isinstance(seed, (int, Integral)):
        raise TypeError(f"seed must be an integer, not {type(seed).__name__}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, not {seed}")
    if not _number("time_limit", time_limit) >= 0:
        raise ValueError(f"time_limit must be zero or more seconds, not {time_limit}")
    if isinstance(order, str):
        _require_one_of("order", order, _ORDERS, " or a permutation")
    return Strategy(order, int(seed), float(time_limit))


def _number(name: str, value: Any) -> float:
    if not isinstance(value, (float, Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    return float(value)


def _require_one_of(name: str, value: Any, choices: Collection[str], other: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}{other}, not {value!r}")
