"""Lattice colorings of stencils, found from the pattern alone.

On a grid, a stencil has a coloring ``(a*i + b*j + ...) mod k`` with k near its number of points (Goldfarb and Toint,
1984), where greedy orders need many more. A field is just one more axis. With a *stride* s for each axis, such a
coloring of column v is a sum of multiples of ``v // s``. It is valid if no *step*, the change in those quotients
between two columns of one row, is sent to zero. A stencil has few distinct steps, so the search is quick at any size.

Nothing here is trusted: a wrong guess at the grid costs colors, and the caller checks every proposal.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice, pairwise

import numpy as np

from sparsetrace.coloring import _lattice
from sparsetrace.coloring.graph import Graph

_MOST_STRIDES = 16
_MOST_GRIDS = 24
_MOST_POINTS = 1024
_SEAM_COLORS = 2  # what the repair of a seam usually adds
_COMMON = 1 / 32  # the share of rows in which an offset must occur to be part of the stencil
# Odd multipliers that hash a vector of quotients to one word.
_HASH = np.random.PCG64(0).random_raw(_MOST_STRIDES + 1) | np.uint64(1)


def propose(rows: Graph, columns: Graph, to_beat: int) -> Iterator[np.ndarray]:
    """Colors for the columns, if a lattice may do with fewer than `to_beat`; -1 for a column off the grid.

    The first proposal respects every row. Later ones ignore rare steps, such as those across a periodic boundary whose
    length no small modulus divides, and leave a seam to be repaired.
    """
    degrees = columns.degrees
    on_grid = degrees <= 8 + 4 * rows.nnz / (np.count_nonzero(degrees) or 1)
    if on_grid.all():
        yield from _propose_for_blocks(rows, columns, to_beat)
        return
    rows = _only_columns(rows, on_grid)  # parameters and the like touch the whole grid, and shift its numbering
    for colors in _propose_for_blocks(rows, rows.transposed(), to_beat):
        wishes = np.full(len(on_grid), -1, np.int32)
        wishes[on_grid] = colors
        yield wishes


def _propose_for_blocks(rows: Graph, columns: Graph, to_beat: int) -> Iterator[np.ndarray]:
    """Fields that are coupled all over the stencil have equal columns: color one field, and repeat it for the rest."""
    twins = _twins(rows, columns, int(np.argmax(columns.degrees))) if rows.nnz else []
    count = len(twins)
    if count > 1 and rows.width % (count * (stride := twins[1] - twins[0])) == 0:
        fields = np.arange(rows.width, dtype=np.int32).reshape(-1, count, stride) // stride % count
        first_field = _only_columns(rows, fields.ravel() == 0)
        if np.array_equal(count * first_field.degrees, rows.degrees):
            for colors in _propose_for_points(first_field, -(-to_beat // count)):
                yield (count * colors.reshape(-1, 1, stride) + fields).ravel()
            return
    yield from _propose_for_points(rows, to_beat)


def _propose_for_points(rows: Graph, to_beat: int) -> Iterator[np.ndarray]:
    least = int(rows.degrees.max(initial=1))
    stencil = _Stencil.read(rows)
    if stencil is None:
        return
    for share in (0, _COMMON, 1 / 4):
        if found := stencil.search(share * rows.size, least, to_beat):
            strides, multipliers, to_beat = found
            yield (_sum_of_quotients(rows.width, strides, multipliers) % to_beat).astype(np.int32)
            if not share:
                to_beat -= _SEAM_COLORS


def _twins(rows: Graph, columns: Graph, column: int) -> list[int]:
    """The columns that equal this one, itself included."""
    own = columns.line(column)
    return [other for other in rows.line(own[0])[:_MOST_POINTS].tolist() if np.array_equal(columns.line(other), own)]


def _only_columns(rows: Graph, kept: np.ndarray) -> Graph:
    places = np.cumsum(kept, dtype=np.int32) - 1
    rows = rows.keeping(kept[rows.indices])
    return Graph(rows.indptr, places[rows.indices], int(places[-1]) + 1)


class _Stencil:
    """The distinct steps under every stride that might be an axis, with the number of times each occurs."""

    def __init__(self, strides: np.ndarray, pairs: np.ndarray, rows: Graph) -> None:
        first, second, self._counts = pairs.T
        self._strides = strides
        self._steps = second[:, None] // strides - first[:, None] // strides
        self._budget = rows.nnz + 200_000
        self._grids = list(islice(self._likely_grids(_COMMON * rows.size), _MOST_GRIDS))
        self._projections: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        self._searched: set[tuple[tuple[int, ...], int]] = set()

    @classmethod
    def read(cls, rows: Graph) -> "_Stencil | None":
        budget = 8 * rows.nnz + 4_000_000
        most_shapes = max(64, 3 * rows.size // 4)  # on all but a tiny grid, rows repeat
        pairs = _lattice.pair_kinds(rows, np.arange(rows.width, dtype=np.uint64), most_shapes, budget)
        if pairs is None or not len(pairs):
            return None
        first, second, counts = pairs.T
        common = counts >= _COMMON * rows.size
        if counts[common].sum() < 0.7 * counts.sum():
            return None
        offsets = (second - first)[common]
        strides = np.union1d(1, offsets[rows.width % offsets == 0])
        strides = np.r_[1, strides[1:][-_MOST_STRIDES:]]

        def pairs_under(strides: np.ndarray) -> np.ndarray | None:
            code = _sum_of_quotients(rows.width, strides, _HASH[: len(strides)])
            return _lattice.pair_kinds(rows, code, rows.size, budget)

        if (pairs := pairs_under(strides)) is None:
            # False strides multiply the kinds of step, so keep those that add the fewest.
            alone = [pairs_under(np.array([1, stride])) for stride in strides[1:]]
            ranking = np.argsort([np.inf if kinds is None else len(kinds) for kinds in alone], kind="stable")
            strides = np.union1d(1, strides[1:][ranking[:4]])
            pairs = pairs_under(strides)
        return None if pairs is None else cls(strides, pairs, rows)

    def search(self, rare: float, least: int, to_beat: int) -> tuple[np.ndarray, np.ndarray, int] | None:
        """The strides, multipliers and least modulus found for the steps that occur more than `rare` times."""
        found, budget = None, self._budget
        for grid in self._grids:
            if to_beat <= least or budget <= 0:
                break
            steps, levels, counts = self._projected(grid)
            kept = counts > rare
            if (attempt := (grid, int(kept.sum()))) in self._searched:
                continue
            self._searched.add(attempt)
            steps, level_start = steps[kept], np.searchsorted(levels[kept], np.arange(len(grid) + 1)).astype(np.int64)
            for modulus in range(least, min(to_beat, 2 * least + 1)):
                multipliers, left = _lattice.find_multipliers(steps, level_start, modulus, self._budget // 16)
                budget -= self._budget // 16 - left
                if multipliers is not None:
                    found, to_beat = (self._strides[list(grid)], multipliers, modulus), modulus
                    break
        return found

    def _likely_grids(self, common: float) -> Iterator[tuple[int, ...]]:
        """Sets of strides, by their places, most plausible first.

        Along a true axis, an offset nearly always makes the same step. Strides that pass this test are in every set.
        The rest, such as that of interleaved fields or any stride of a tiny grid, are tried a few at a time.
        """
        offsets, kind = np.unique(self._steps[:, 0], return_inverse=True)
        totals = np.bincount(kind, self._counts)
        carries = self._steps - offsets[kind, None] // self._strides
        shares = np.array([np.bincount(kind, self._counts * carry) / totals for carry in carries.T])
        doubts = np.minimum(shares, 1 - shares)[:, totals >= common].max(axis=1)
        sure, unsure = np.flatnonzero(doubts < 0.15).tolist(), np.flatnonzero(doubts >= 0.15).tolist()
        strides = self._strides.tolist()
        for count in range(4):
            for extra in combinations(unsure, count):
                grid = sorted([*sure, *extra])
                if all(strides[b] % strides[a] == 0 for a, b in pairwise(grid) if a in extra or b in extra):
                    yield tuple(grid)

    def _projected(self, grid: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct steps under these strides, sorted by their last nonzero place; that place; and their counts."""
        if grid not in self._projections:
            steps = self._steps[:, grid]
            keys = steps.astype(np.uint64) @ _HASH[: len(grid)]
            _, examples, kind = np.unique(keys, return_index=True, return_inverse=True)
            steps, counts = steps[examples], np.bincount(kind, self._counts)
            levels = len(grid) - 1 - np.argmax(steps[:, ::-1] != 0, axis=1)
            order = np.lexsort((-counts, levels))
            self._projections[grid] = np.ascontiguousarray(steps[order]), levels[order], counts[order]
        return self._projections[grid]


def _sum_of_quotients(size: int, strides: Sequence[int] | np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """``sum(a * (v // s))`` for each v below `size`, without dividing."""
    rises = np.zeros(size, multipliers.dtype)
    for stride, multiplier in zip(strides, multipliers, strict=True):
        rises[stride::stride] += multiplier
    return np.cumsum(rises, out=rises)
