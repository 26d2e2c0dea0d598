"""Mends a derivative where a step of f is on a kink, a pole or a guard, and f as a whole is smooth."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.recorder import Recorder
from sparsetrace.derivatives.sides import Kind, Sample
from sparsetrace.derivatives.simpler import with_arms_fixed, with_lasting_ties_fixed, with_level_operands_fixed
from sparsetrace.derivatives.site import Measure, Site, values_of
from sparsetrace.derivatives.sparsity import rows_of, with_values
from sparsetrace.frontend.arguments.call import Arguments
from sparsetrace.frontend.running.beside import lines_of
from sparsetrace.frontend.running.effects import before_a_look
from sparsetrace.rules import OP
from sparsetrace.tape.evaluation.program import Point, Program
from sparsetrace.tape.graph import Graph
from sparsetrace.tape.squares import PlainSquares, squares_of
from sparsetrace.tape.ties import Watch, is_clear_of_ties, needed_for

_UNDECIDED = (
    "A step of f is on a kink, a pole or a guard at this point, and the points beside it do not tell whether f is "
    "smooth. The derivative may be wrong here."
)
_FLATTENED = (
    "A step of f is within a tiny threshold at this point, and that makes the derivative zero where it is not zero "
    "just outside. If the threshold is only a shortcut, remove it or test for `== 0`."
)
_MOST_LINES = 3


class Kinks:
    """Not safe for two threads at once.

    A model may sit on the same ties at every call. Once they have proved harmless, here and with all else moved, they
    are no longer looked into, and ``harmless`` is their tally. It ``remembers`` so only for a whole derivative, since
    a seed can hide a fault.
    """

    def __init__(self, recorder: Recorder, order: int, remembers: bool) -> None:
        self._recorder, self._order, self._remembers = recorder, order, remembers
        self._graph: Graph | None = None
        self._watch: Watch
        self._warned: dict[Any, Any] = {}
        self._last = self.harmless = 0.0
        self._glances = 0
        self._were_zero = np.empty(0, int)
        self._plain: PlainSquares | None = None  # for the last ties, and unknown to any kernel

    def watch(self, graph: Graph) -> Watch:
        if graph is not self._graph:
            self._graph, self._watch = graph, Watch.over(graph, self._order)
            self._plain = None
            self._last = self.harmless = 0.0
        return self._watch

    def expected(self, graph: Graph, point: Point) -> float:
        """The tally at which a kernel may serve. A constant that was zero may have been all that hid a fault."""
        if self.harmless and (graph is not self._graph or point.recorded[self._were_zero].any()):
            self._last = self.harmless = 0.0
        return self.harmless if self._last == self.harmless and self._plain is None else 0.0

    def mended(
        self,
        program: Program,
        point: Point,
        weights: np.ndarray | None,
        measure: Measure,
        measure_alike: Measure,
        kind: Kind,
        here: Callable[[], Sample],
    ) -> sp.csr_array | None:
        """None if the chain rule's result stands, which `here` gives.

        `measure_alike` is only given programs that have the pattern of this one.
        """
        if self._is_clear_at_a_glance(program.graph, point) or not (watch := self.watch(program.graph)):
            return None
        self.expected(program.graph, point)
        graph = replace(program.graph, values=point.recorded)
        ties = watch.ties(values := values_of(graph, point))
        if ties and ties.tally != self._last:
            before_a_look(len(graph.ops))  # new ties take that long to sort out
        is_repeat, self._last = ties.tally == self._last, ties.tally
        if not ties:
            return None
        plain = self._plain if is_repeat else self._plain_squares(graph, ties)

        def chain_rule(point: Point, weights: np.ndarray | None) -> Sample:
            point = point._replace(replayed=False)
            if plain is None:
                return measure_alike(program, point, weights)
            return measure_alike(plain.program, plain.point(point), weights)

        exact = None if plain is None else chain_rule(point, weights)
        standing = None if exact is None else exact[1]
        doubts = ties if plain is None else ties[plain.still_needs[ties.nodes]]
        if not doubts or (ties.tally == self.harmless and self._recorder.refusal_unless_smooth is None):
            return standing
        before_a_look(len(graph.ops))
        own, refusal = exact or here(), self._recorder.refusal_unless_smooth
        mended_on = partial(self._mended_on, point, weights, measure, measure_alike, kind)
        is_infinite = refusal is None and not np.isfinite(own[1].data).all()
        if is_infinite and (fixed := with_lasting_ties_fixed(graph, values, doubts)):
            return mended_on(fixed)
        point = point._replace(replayed=True)
        site = Site(self._recorder, program, graph, ties, doubts, point, weights, measure, kind).without_near_misses()
        verdict = site.verdict(own)
        if refusal is not None:
            matrix = own[1] if verdict.matrix is None else verdict.matrix
            if len(verdict.undecided) or site.is_refused or np.isnan(matrix.data).any():
                raise refusal
            return matrix
        if not is_infinite and len(verdict.undecided) and (fixed := with_lasting_ties_fixed(graph, values, doubts)):
            return mended_on(fixed)  # the rays have met the root of a rounding error
        if not is_repeat and len(flat := site.flattened(own, verdict)):
            self._warn(_FLATTENED, point, flat if kind == "by output" else None)
        if len(verdict.undecided) or (site.is_refused and not verdict.is_settled):
            self._warn(_UNDECIDED, point, verdict.undecided if kind == "by output" and len(verdict.undecided) else None)
        elif verdict.matrix is None and plain is None and (fixed := with_arms_fixed(graph, values, doubts)):
            return mended_on(fixed)
        elif verdict.matrix is None and is_repeat and self._remembers and site.is_harmless_elsewhere(chain_rule):
            self.harmless = ties.tally
            self._were_zero = np.flatnonzero((graph.ops == OP["constant"]) & (graph.values[: len(graph.ops)] == 0))
        found = own[1] if verdict.matrix is None else verdict.matrix
        if (
            self._order == 1
            and np.isnan(found.data).any()
            and (fixed := with_level_operands_fixed(graph, values, doubts))
        ):
            level = measure_alike(Program(fixed), point._replace(recorded=fixed.values, replayed=False), weights)[1]
            return with_values(found, np.where(np.isnan(found.data), level[rows_of(found), found.indices], found.data))
        return standing if verdict.matrix is None else verdict.matrix

    def _mended_on(
        self, point: Point, weights: np.ndarray | None, measure: Measure, alike: Measure, kind: Kind, simpler: Graph
    ) -> sp.csr_array:
        """The derivative of a tape that stands in for the recorded one at this point alone."""
        kinks = Kinks(self._recorder, self._order, remembers=False)
        kinks._warned = self._warned
        program, point = Program(simpler), point._replace(recorded=simpler.values, replayed=False)
        own = alike(program, point, weights)
        found = kinks.mended(program, point, weights, measure, alike, kind, lambda: own)
        return own[1] if found is None else found

    def _is_clear_at_a_glance(self, graph: Graph, point: Point) -> bool:
        """Listing a tape's pairs can wait for its kernel, where the caller has put that off."""
        if graph is self._graph:
            return False
        if point.recorded is graph.values and not point.replayed:
            return is_clear_of_ties(graph)
        self._glances += 1
        patience = self._recorder.patience
        if patience is None or self._glances > patience(self._recorder.tape_size):
            return False
        if point.recorded is not graph.values:
            graph = replace(graph, values=point.recorded)
        values = values_of(graph, point)
        values = np.append(values, graph.coefficients) if len(graph.coefficients) else values
        return is_clear_of_ties(replace(graph, values=values))

    def _plain_squares(self, graph: Graph, ties: Watch) -> PlainSquares | None:
        squares = squares_of(graph, ties.nodes, self._order)
        self._plain = PlainSquares(graph, squares) if len(squares) else None
        return self._plain

    def _warn(self, message: str, point: Point, outputs: np.ndarray | None) -> None:
        def tied_nodes(graph: Graph) -> np.ndarray:
            nodes = Watch.over(graph, self._order).ties(graph.values).nodes
            rows = graph.outputs if outputs is None else graph.outputs[outputs]
            return nodes[needed_for(graph, np.append(rows, graph.guards))[nodes]]

        recorder = self._recorder
        lines = lines_of(recorder.call, recorder.options, Arguments(point.inputs, point.parameters), tied_nodes)
        message += "".join(line.quoted() for line in lines[:_MOST_LINES])
        filename, lineno = lines[0][:2] if lines else (__file__, 0)
        warnings.warn_explicit(message, RuntimeWarning, filename, lineno, registry=self._warned)
