"""A callback as a function of plain numbers, with derivatives: an excerpt for each of its branches, replayed."""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from itertools import groupby, pairwise
from operator import attrgetter, itemgetter
from typing import NamedTuple, TypeVar

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.lowerings.scipy.solvers.callback import Callback
from sparsetrace.lowerings.scipy.solvers.dependence import Dependence
from sparsetrace.lowerings.scipy.solvers.excerpt import JUMPS, Excerpt
from sparsetrace.rules import OP
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.evaluation.program import OffPath, Point, Program
from sparsetrace.tape.evaluation.taint import taint

_T = TypeVar("_T")
_KEPT = 4
_HALVINGS = 52
_SWITCHES_BETWEEN_SAMPLES = 8
_JUMP = 1e-6  # of a typical value. A loop until convergence makes smaller ones
_ROUNDING = 1e-11  # of the largest value
_NONE = np.empty(0)

# What tells how a switch stands, if its value does not: its turn, its sign, its operand's sign, or the lesser operand.
_READINGS = np.zeros(len(OP), int)
for _k, _names in enumerate(["remainder fmod", "copysign arctan2", "absolute", "maximum minimum fmax fmin"], 1):
    _READINGS[[OP[name] for name in _names.split()]] = _k


class _Piece:
    def __init__(self, excerpt: Excerpt, columns: np.ndarray, order: int) -> None:
        self._order = order
        self.excerpt, self.columns, self.graph = excerpt, columns, excerpt.graph
        self.program = Program(self.graph)
        self._seeds: dict[tuple[int, int], np.ndarray] = {}
        self._parameters = self.graph.values[excerpt.n_variables : self.graph.n_inputs]

    def point(self, variables: np.ndarray, replayed: bool = True) -> Point:
        return Point(np.concatenate([variables, self._parameters]), _NONE, self.graph.values, replayed)

    def seed(self, tangents: np.ndarray, n_parameters: int) -> np.ndarray:
        """The variables move by ``tangents``, and each parameter along one of their last columns."""
        n, k = tangents.shape
        if (k, n_parameters) not in self._seeds:
            self._seeds[k, n_parameters] = seed = np.zeros((len(self.columns), k))
            rows = np.flatnonzero((self.columns >= n) & (self.columns < n + n_parameters))
            seed[rows, self.columns[rows] - n + k - n_parameters] = 1
        seed = self._seeds[k, n_parameters]
        seed[:n] = tangents
        return seed

    @cached_property
    def direction(self) -> np.ndarray:
        """A seed along which hardly any slope vanishes, and which is the same for all pieces."""
        sizes = np.r_[np.ones(self.excerpt.n_variables), np.where(self._parameters == 0, 1, abs(self._parameters))]
        return np.where(self.columns < 0, 0, sizes * (2 + np.cos(self.columns)))[:, None]

    @cached_property
    def _switches(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that may jump, and for each whether more than the first variable has a say in where."""
        graph = self.graph
        is_switch = (JUMPS[graph.ops] & (graph.ops != OP["power"])) | ((_READINGS[graph.ops] > 0) & (self._order == 2))
        if not is_switch.any():
            return np.empty(0, int), np.empty(0, bool)
        is_inner = taint(graph, np.flatnonzero(graph.ops == OP["opaque"])) > 0  # another solver's own steps
        nodes = np.flatnonzero(is_switch & self.excerpt.is_moving & ~is_inner)
        return nodes, taint(graph, np.arange(1, graph.n_inputs))[nodes] > 0

    def settings(self, variables: np.ndarray, movable_only: bool = False) -> bytes:
        """How the switches stand, whether or not the guards hold."""
        graph, (nodes, is_movable) = self.graph, self._switches
        if not len(nodes := nodes[is_movable] if movable_only else nodes):
            return b""
        ops, operands = graph.ops[nodes], np.array([nodes, graph.first[nodes], graph.second[nodes]])
        y, a, b = values_at(graph, operands, self.point(variables).inputs, _NONE)
        with np.errstate(all="ignore"):
            candidates = y, np.rint((a - y) / b), y < 0, a < 0, a < b
        return (np.choose(_READINGS[ops], candidates) + 0.0).tobytes()


class _Look(NamedTuple):
    """``values`` has the outputs at a point, and for a Hessian their slopes: what must not jump."""

    variables: np.ndarray
    values: np.ndarray
    piece: _Piece
    settings: bytes


def _can_move(before: _Look, after: _Look) -> bool:
    """Whether more than the first variable has a say in the switch between two points."""
    piece, settings = before.piece, before.piece.settings(before.variables, True)
    if OP["displacement"] in piece.graph.ops:  # another solver's result, which a replay leaves where it was
        later = after.piece.settings(after.variables, True)
        if not (settings.startswith(later) or later.startswith(settings)):
            return True
    return settings != piece.settings(after.variables, True)


class Pieces:
    """``dependence`` covers the branches at all the points asked for so far."""

    def __init__(self, callback: Callback) -> None:
        self.callback, self.trace = callback, callback.trace
        self.dependence = Dependence(self.trace)
        self._recent: deque[_Piece] = deque(maxlen=_KEPT)
        self.stretches: list[float] = []  # the middle of each, from one switch to the next, that ``follow`` has seen

    def _at(self, variables: np.ndarray, action: Callable[[_Piece, Point], _T]) -> _T:
        for piece in self._recent:
            try:
                return action(piece, piece.point(variables))
            except OffPath:
                continue
        excerpt = self.callback.excerpt(variables)
        piece = _Piece(excerpt, self.dependence.add(excerpt), self.trace.order)
        if self.trace.order:
            self.trace.engine.guard(excerpt.parameters)
        # In a pattern's run, a stand-in's value holds at its own point alone, and no guard says so.
        if self.trace.order or not np.isin(excerpt.graph.ops, [OP["opaque"], OP["displacement"]]).any():
            self._recent.appendleft(piece)
        return action(piece, piece.point(variables, replayed=False))

    def visit(self, variables: np.ndarray) -> None:
        self._at(variables, lambda piece, point: piece.program.values(point))

    def is_infinite(self, variables: np.ndarray) -> bool:
        return bool(np.isinf(self._at(variables, lambda piece, point: piece.program.values(point))).any())

    def has_switch_between(self, start: np.ndarray, end: np.ndarray) -> bool:
        look = self._look(start)
        return look.settings != look.piece.settings(end)

    def traced(self, variables: TracerArray) -> TracerArray:
        """The outputs, on the run's own tape."""

        def splice(piece: _Piece, point: Point) -> TracerArray:
            piece.program.values(point)  # checks the guards
            return piece.excerpt.spliced(self.trace, variables)

        return self._at(self.trace.values(variables), splice)

    def jet(self, variables: np.ndarray, tangents: np.ndarray, n_parameters: int = 0, order: int = 1) -> np.ndarray:
        """A column for each output: its value, k first derivatives and, for ``order`` 2, k * k second ones.

        They are along the k columns of ``tangents``, of which the last also move one parameter each.
        """

        def derive(piece: _Piece, point: Point) -> np.ndarray:
            seed = piece.seed(tangents, n_parameters)
            values, first = piece.program.jvp(point, seed)
            rows = [values[None], first.T]
            if order == 2:
                bends = [seed.T @ piece.program.hvp(point, seed, weights)[1] for weights in np.eye(len(values))]
                rows.append(np.reshape(bends, (len(values), -1)).T)
            return np.concatenate(rows)

        return self._at(variables, derive)

    def follow(self, samples: list[np.ndarray]) -> bool:
        """Visit the points of an integration over the first variable. False if it has crossed a jump that can move.

        The derivative of the integral then has a term that is not the integral of a derivative. A kink that can move
        does the same to the second derivative.
        """
        if not self.trace.order:
            for sample in samples:
                self.visit(sample)
            return True
        looks = [self._look(s) for s in sorted((s for s in samples if np.isfinite(s).all()), key=itemgetter(0))]
        sizes = abs(np.array([look.values for look in looks]))
        sizes[~np.isfinite(sizes)] = 0
        least = np.maximum(_JUMP * np.median(sizes, axis=0), _ROUNDING * sizes.max(axis=0))
        runs = [[look.variables[0] for look in run] for _, run in groupby(looks, attrgetter("settings"))]
        self.stretches = [(run[0] + run[-1]) / 2 for run in runs]
        for start, end in pairwise(looks):
            for _ in range(_SWITCHES_BETWEEN_SAMPLES):
                if start.settings == end.settings:
                    break
                before, start = self._switch_between(start, end)
                if _can_move(before, start) and (abs(before.values - start.values) > least).any():
                    return False
        return True

    def _look(self, variables: np.ndarray) -> _Look:
        def look(piece: _Piece, point: Point) -> _Look:
            if self.trace.order == 2:
                values = np.concatenate(piece.program.jvp(point, piece.direction), axis=None)
            else:
                values = piece.program.values(point)
            return _Look(variables, values, piece, piece.settings(variables))

        return self._at(variables, look)

    def _switch_between(self, left: _Look, right: _Look) -> tuple[_Look, _Look]:
        for _ in range(_HALVINGS):
            middle = self._look((left.variables + right.variables) / 2)
            left, right = (middle, right) if middle.settings == left.settings else (left, middle)
        return left, right
