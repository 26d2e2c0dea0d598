"""The choice between columns, rows and both."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsetrace.coloring import bounds
from sparsetrace.coloring.bicoloring import TwoSidedProblem, one_sided_strategies, split_rows
from sparsetrace.coloring.columns import ColumnProblem
from sparsetrace.coloring.graph import Graph, count_colors
from sparsetrace.coloring.search import Strategy


class Choice(NamedTuple):
    column_colors: np.ndarray
    row_colors: np.ndarray
    partition: str
    lower_bound: int


class JacobianSearch:
    """The cheapest coloring of a pattern over some partitions. A tie goes to columns, then to rows."""

    def __init__(self, rows: Graph, acyclic: bool, reverse_cost: float) -> None:
        self._rows, self._columns = rows, rows if rows.is_symmetric() else rows.transposed()
        self._acyclic, self._reverse_cost = acyclic, reverse_cost
        self._cost = np.inf

    def solve(self, partitions: list[str], strategy: Strategy) -> Choice:
        forward = reverse = strategy
        if "both" in partitions and not isinstance(strategy.order, str):
            forward, reverse = one_sided_strategies(strategy, self._columns.size)
        # One side alone is a bicoloring too, and often the best one.
        sides = [side for side in ("column", "row") if side in partitions or "both" in partitions]
        if len(sides) == 2 and isinstance(strategy.order, str) and self._columns is self._rows:
            sides = ["column" if self._reverse_cost >= 1 else "row"]
        graphs = {"column": (self._rows, self._columns), "row": (self._columns, self._rows)}
        problems = {side: ColumnProblem(*graphs[side]) for side in sides}
        least = {side: problems[side].lower_bound * (self._reverse_cost if side == "row" else 1) for side in sides}
        # The side with the lower bound goes first, as its result may spare the other a search.
        for side in sorted(sides, key=least.__getitem__):
            if least[side] < self._cost or (side == "column" and least[side] == self._cost):
                self._try_side(problems[side], side, forward if side == "column" else reverse)
        if "both" in partitions:
            bound = self._try_both(strategy)
            if partitions == ["both"]:
                return self._best._replace(partition="both", lower_bound=bound)
            if self._best.partition == "both":
                return self._best._replace(lower_bound=bound)
        return self._best

    def _try_side(self, problem: ColumnProblem, side: str, strategy: Strategy) -> None:
        colors, none = problem.solve(strategy), np.full(problem.rows.size, -1, np.int32)
        column_colors, row_colors = (colors, none) if side == "column" else (none, colors)
        self._offer(Choice(column_colors, row_colors, side, problem.lower_bound))

    def _try_both(self, strategy: Strategy) -> int:
        """Offer bicolorings, and return a bound on the number of colors of any."""
        bound = int(bounds.two_sided(self._rows, self._columns, 1))
        least = bounds.two_sided(self._rows, self._columns, self._reverse_cost)
        if self._cost > least:
            for column_colors, row_colors in self._splits(strategy):
                self._offer(Choice(column_colors, row_colors, "both", bound))
        # The augmented graph costs many passes, which a quick search spends only where it could halve the cost.
        if self._cost <= (2 * least if strategy.name == "auto" else least):
            return bound
        problem = TwoSidedProblem(self._rows, self._columns, self._acyclic, self._reverse_cost)
        problem.offer([problem.joined(self._best.column_colors, self._best.row_colors)])
        column_colors, row_colors = problem.sides(problem.solve(strategy))
        self._offer(Choice(column_colors, row_colors, "both", bound))
        return problem.lower_bound

    def _splits(self, strategy: Strategy) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield from split_rows(self._rows, (1, self._reverse_cost), self._cost, strategy)
        if not isinstance(strategy.order, str):  # in the transpose, the rows are numbered first
            m, n = self._rows.size, self._rows.width
            strategy = strategy._replace(order=(strategy.order + m) % (m + n))
        for row_colors, column_colors in split_rows(self._columns, (self._reverse_cost, 1), self._cost, strategy):
            yield column_colors, row_colors

    def _offer(self, choice: Choice) -> None:
        cost = count_colors(choice.column_colors) + self._reverse_cost * count_colors(choice.row_colors)
        if cost < self._cost or (cost == self._cost and choice.partition == "column"):
            self._best, self._cost = choice, cost
