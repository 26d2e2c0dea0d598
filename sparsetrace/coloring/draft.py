"""A coloring for a few products, which could not repay a search for fewer colors."""

import scipy.sparse as sp

from sparsetrace.coloring.columns import ColumnProblem
from sparsetrace.coloring.graph import Graph, no_colors
from sparsetrace.coloring.result import Coloring
from sparsetrace.coloring.search import NATURAL
from sparsetrace.coloring.storage import Record
from sparsetrace.coloring.symmetric import SymmetricProblem

MOST_COLORS = 128  # beyond this, a search may save more than it costs
FREE_COLORS = 4


def draft_coloring(pattern: sp.csr_array, partition: str) -> Coloring | None:
    """One greedy pass over a canonical pattern, or None if that takes too many colors.

    ``partition`` is ``"symmetric"`` for a Hessian. ``"auto"`` takes the side whose sweeps promise to cost less.
    """
    rows = Graph.of(pattern)
    record = _symmetric(rows) if partition == "symmetric" else _one_sided(rows, partition)
    return coloring if record is not None and (coloring := Coloring(record)).ncolors <= MOST_COLORS else None


def _symmetric(rows: Graph) -> Record:
    problem = SymmetricProblem(rows, acyclic=False)
    return Record(rows, problem.solve(NATURAL), no_colors(rows.size), "column", "direct", True, problem.lower_bound)


def _favors_columns(by_columns: int, by_rows: int) -> bool:
    """Of the lower bounds on the colors. A reverse sweep costs a forward one first, and a few colors cost as one."""
    return by_columns <= min(MOST_COLORS, by_rows + FREE_COLORS)


def _one_sided(rows: Graph, partition: str) -> Record | None:
    if rows.longest > MOST_COLORS and rows.nnz > MOST_COLORS * rows.width:  # some column is too long as well
        return None
    columns = rows.transposed()
    by_columns = partition == "column" or (partition == "auto" and _favors_columns(rows.longest, columns.longest))
    if (rows if by_columns else columns).longest > MOST_COLORS:
        return None
    problem = ColumnProblem(rows, columns) if by_columns else ColumnProblem(columns, rows)
    colors = problem.solve(NATURAL)
    if by_columns:
        return Record(rows, colors, no_colors(rows.size), "column", "direct", False, problem.lower_bound)
    return Record(rows, no_colors(columns.size), colors, "row", "direct", False, problem.lower_bound)
