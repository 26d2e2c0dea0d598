"""A point where steps of f tie, and the rays from it along which the derivative is sampled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.extrapolation import DISTANCES
from sparsetrace.derivatives.recorder import Recorder
from sparsetrace.derivatives.sides import Kind, Sample, Sides, Verdict
from sparsetrace.errors import SparsetraceError
from sparsetrace.frontend.arguments.call import Arguments
from sparsetrace.frontend.running.beside import run_at
from sparsetrace.frontend.running.failures import uses_underivable
from sparsetrace.frontend.running.points import directions, scattered
from sparsetrace.frontend.running.runner import Run
from sparsetrace.rules import OP
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.evaluation.program import OffPath, Point, Program
from sparsetrace.tape.graph import Graph
from sparsetrace.tape.room import narrowed
from sparsetrace.tape.ties import (
    COMPARISONS,
    INEQUALITIES,
    Watch,
    all_values,
    is_on_a_kink,
    needed_for,
    without_softening,
)
from sparsetrace.tape.zones import are_guards, are_tests_for_zero, have_own_slopes

Measure = Callable[[Program, Point, np.ndarray | None], Sample]
"""Takes the weights of a Hessian."""
_PAST_CANCELLING, _PAST_GUARDS = 1.0, 1e-2
_LARGEST_DRIFT = 1e-6
_SHIFT = 2**-7
_JUST_BESIDE = 1e-10, 1e-6
_DIFFERENCE_STEP = np.finfo(float).eps ** 0.5
_NEARLY_POLYNOMIAL = [OP[name] for name in ("cos", "cosh", "exp", "sin", "sinh", "tan", "tanh", "expm1", "log1p")]


@dataclass
class Site:
    """A point with ties. Only the inputs that go into them are moved away from it."""

    recorder: Recorder
    program: Program
    graph: Graph
    ties: Watch
    doubts: Watch  # those ties that plain squares have not done away with
    point: Point
    weights: np.ndarray | None
    measure: Measure
    kind: Kind
    is_refused: bool = False  # on some side
    drifts: bool | None = None  # with f's state, from call to call. None until f has had to run again

    def without_near_misses(self) -> "Site":
        """An inexact tie counts only under a guard. The residual that ends a loop is none: it stays small nearby."""
        site, values = self, self._present.values
        if (is_inexact := self.ties.are_inexact(values)).any():
            move = _PAST_GUARDS * self._scales * next(directions(len(self._scales)))
            near, moved = self.ties[is_inexact], all_values(self._present, self.point.inputs + move)
            site = site._without(near.nodes[moved[near.first] <= abs(moved[near.thresholds])])
            bounded = site.ties.bounded
            site = site._without(bounded.nodes[bounded.are_inexact(values) & ~site._are_guards])
        return site

    def _without(self, nodes: np.ndarray) -> "Site":
        ties, doubts = (watch[~np.isin(watch.nodes, nodes)] for watch in (self.ties, self.doubts))
        return replace(self, ties=ties, doubts=doubts) if len(nodes) else self

    def verdict(self, here: Sample) -> Verdict:
        if not self.doubts or self._arms_hold_on_one_side():
            return Verdict(None, np.empty(0, int), True)
        bounded = self.ties.bounded
        guards, zones = bounded[self._are_guards], bounded[~self._are_guards]
        verdict = self._along_rays(here, guards, zones)
        if verdict.matrix is None and (ways := self._ways_into_the_domain(guards) if guards else self._ways_of_arms()):
            return verdict._replace(matrix=replace(self)._along_rays(here, guards, zones, ways).matrix)
        return verdict

    def _ways_into_the_domain(self, guards: Watch) -> list[np.ndarray]:
        """A guard on one side, as in ``if depth > 1e-8``, marks the end of a domain. Empty without one."""

        def passes(guards: Watch, way: np.ndarray) -> bool:
            values = all_values(self._present, self.point.inputs + _PAST_GUARDS * self._scales * way)
            shares = guards.offsets(values) / guards.widths(values)
            return bool(np.isin(guards.first[shares < 0], guards.first[shares > 0]).all())

        ways = list(directions(len(self._scales)))
        if all(passes(guards, way) for way in ways[:2]):
            return []
        inward = [way for way in ways if passes(self.ties.bounded[self._shield_formulas], way)]
        return inward if len(inward) < len(ways) else []

    def _ways_of_arms(self) -> list[np.ndarray]:
        """The ways along which the arms that were taken at a tie still hold. Empty unless those need a limit too."""
        graph, doubts = self._present, self.doubts
        is_bound = INEQUALITIES[graph.ops[doubts.nodes]] & (doubts.thresholds < 0)
        others = doubts[~is_bound]
        if not is_bound.any() or not (others.singular(graph) or COMPARISONS[graph.ops[others.nodes]].any()):
            return []

        def hold(way: np.ndarray) -> bool:
            values = all_values(graph, self.point.inputs + _JUST_BESIDE[1] * self._scales * way)
            return np.array_equal(values[doubts.nodes[is_bound]], graph.values[doubts.nodes[is_bound]])

        ways = list(directions(len(self._scales)))
        inward = list(filter(hold, ways))
        return inward if 1 < len(inward) < len(ways) else []

    def flattened(self, here: Sample, verdict: Verdict) -> np.ndarray:
        """The rows with zeros that are due to a zone so narrow that finite differences would step over it."""
        bounded = self.ties.bounded
        is_unseen = abs(bounded.widths(self._present.values)) < _DIFFERENCE_STEP
        if not (is_unseen & ~self._are_guards).any():
            return np.empty(0, int)
        is_skipped, given = is_unseen | self._are_guards, here[1] if verdict.matrix is None else verdict.matrix
        outside = replace(self)._along_rays((here[0], given), bounded[is_skipped], bounded[~is_skipped]).matrix
        return np.empty(0, int) if outside is None else np.unique(((outside != 0) > (given != 0)).nonzero()[0])

    @cached_property
    def _scales(self) -> np.ndarray:
        return self.ties.scales(self._present, self.point.inputs)

    @cached_property
    def _present(self) -> Graph:
        """The tape, with the values at this point."""
        return replace(self.graph, values=np.append(values_of(self.graph, self.point), self.graph.coefficients))

    @cached_property
    def _are_guards(self) -> np.ndarray:
        """For each tie with a threshold: whether the rays are to step over that. The others are zones of the model."""
        is_test = are_tests_for_zero(self._present, self.ties.bounded)
        return is_test if is_test.all() else is_test | self._shield_formulas

    @cached_property
    def _shield_formulas(self) -> np.ndarray:
        """For each tie with a threshold: whether its other arm is undefined here, and its own stands in for that."""
        bounded, inputs = self.ties.bounded, self.point.inputs
        found, are_pieces = np.zeros((2, len(bounded)), bool)
        for way in islice(directions(len(inputs)), 2 if bounded else 0):
            for distance in DISTANCES:
                values = all_values(self._present, beside := inputs + distance * self._scales * way)
                if not bounded.is_within_threshold(values):
                    break
            outer = replace(self.graph, values=np.append(values, self.graph.coefficients))
            if (values[outer.guards] != self.graph.values[outer.guards]).any():
                if (run := self._run_at(self.point._replace(inputs=beside))) is None:
                    continue
                outer = run.graph
            shields = are_guards(self._present, bounded, outer, inputs)
            if (shields & ~found).any():
                are_pieces |= shields & have_own_slopes(self._present, bounded, outer, inputs)
            if (found := found | shields).all():
                break
        return found & ~are_pieces

    def _along_rays(self, here: Sample, guards: Watch, zones: Watch, only: Sequence[np.ndarray] = ()) -> Verdict:
        ways = list(directions(len(self._scales)))
        scales = narrowed(self._present, self.point.inputs, self._scales, ways[::2], guards.nodes)
        if (other := self._other_arms()) is not None:
            stepped = Watch.over(other, 1).ties(all_values(other, self.point.inputs)).bounded.nodes
            scales = np.minimum(scales, narrowed(other, self.point.inputs, self._scales, ways[::2], stepped))
        rays = [partial(self._samples, scales * way, guards, zones) for way in only or ways]
        first = self._with_gradient(here, self.program, self.point._replace(replayed=False))
        verdict = Sides(first, self.kind, bool(guards)).verdict(rays)
        return verdict if verdict.matrix is None else verdict._replace(matrix=verdict.matrix[:, : here[1].shape[1]])

    def _other_arms(self) -> Graph | None:
        """The tape just past the branches that tie, whose steps may bend sooner than any on this one."""
        guards, way = self.graph.guards, self._scales * next(directions(len(self._scales)))
        for distance in _JUST_BESIDE:
            beside = self.point._replace(inputs=self.point.inputs + distance * way)
            if (values_of(self.graph, beside)[guards] != self.graph.values[guards]).any():
                return None if (run := replace(self)._run_at(beside)) is None else run.graph
        return None

    def _arms_hold_on_one_side(self) -> bool:
        """Then the chain rule gave a limit, exactly. Rays would step over a curve that is tighter than their start."""
        graph, point, doubts, scales = self.graph, self.point, self.doubts, self._scales
        if not doubts.are_inequalities(graph) or is_on_a_kink(graph, values := values_of(graph, point)):
            return False

        def hold_after(move: np.ndarray) -> bool:
            moved = values_of(graph, point._replace(inputs=point.inputs + move))
            return np.array_equal(moved[doubts.nodes], values[doubts.nodes]) and not doubts.ties(moved)

        sides = islice(directions(len(scales)), 2)
        return any(all(hold_after(distance * scales * side) for distance in _JUST_BESIDE) for side in sides)

    def is_harmless_elsewhere(self, chain_rule: Callable[[Point, np.ndarray | None], Sample]) -> bool:
        """At other points with the same ties and guards, and with no weight of zero."""
        weights = None if self.weights is None else 2 + np.sin(np.arange(len(self.weights)))
        verdicts = (
            replace(self, point=point, weights=weights).verdict(chain_rule(point, weights))
            for point in self._points_elsewhere()
        )
        return all(verdict.matrix is None and not len(verdict.undecided) for verdict in verdicts)

    def _points_elsewhere(self) -> Iterator[Point]:
        """All that has no part in the ties is moved. Then also what they survive: a common shift, or half a product."""
        graph, values = self.graph, values_of(self.graph, self.point)
        given = Arguments(self.point.inputs, self.point.parameters)

        def holding(nodes: np.ndarray, shift: float = 0) -> Point:
            held = np.split(needed_for(graph, nodes)[: graph.n_inputs + graph.n_parameters], [graph.n_inputs])
            inputs, parameters = map(np.where, held, (part + shift for part in given), scattered(given, 1e-2))
            return self.point._replace(inputs=inputs, parameters=parameters)

        decisive = np.append(self.ties.nodes, graph.guards)
        yield holding(decisive)
        products = np.flatnonzero(needed_for(graph, self.ties.nodes) & (graph.ops == OP["multiply"]))
        factors = np.array([graph.first[products], graph.second[products]])
        factors = factors[:, ~values[factors].any(axis=0)]
        for point in holding(decisive, _SHIFT), *(holding(half) for half in factors if len(half)):
            moved = values_of(graph, point)
            if len(self.ties.ties(moved)) == len(self.ties) and (moved[graph.guards] == values[graph.guards]).all():
                yield point

    def _with_gradient(self, sample: Sample, program: Program, point: Point) -> Sample:
        """A threshold may be no guard, but the narrow middle of a Huber loss. Then the gradient jumps across it."""
        if self.weights is None or (self.ties.thresholds < 0).all():
            return sample
        gradient = program.vjp(point, self.weights[:, None])[1]
        return sample[0], sp.hstack([sample[1], sp.csr_array(gradient.T)], format="csr")

    def _samples(self, direction: np.ndarray, guards: Watch, zones: Watch) -> Iterator[Sample]:
        """They start past the guards, and within the zones."""
        softeners = self._present.values[guards.thresholds]
        program, point = self.program, self.point._replace(recorded=without_softening(self.graph, softeners))
        is_too_near = True
        for distance in DISTANCES:
            point = point._replace(inputs=self.point.inputs + distance * direction)
            if is_too_near and (guards or zones):
                if zones.is_past_threshold(values := values_of(self.graph, point)):
                    self.is_refused = True
                    return
                if guards.is_within_threshold(values):
                    continue
            try:
                sample = self.measure(program, point, self.weights)
            except OffPath:
                if (run := self._run_at(point)) is None:
                    return
                program = program if program.fits(run.graph) else Program(run.graph)
                if self.drifts is None:
                    self.drifts = run.may_remember and self._changes_with_a_call(program, Point.of(run.graph))
                if self.drifts:
                    self.is_refused = True
                    return
                point = point._replace(recorded=without_softening(run.graph, softeners))
                sample = self.measure(program, point._replace(replayed=False), self.weights)
            is_too_near = is_too_near and distance < _PAST_CANCELLING and _has_cancelled(program.graph, point)
            if not is_too_near:
                yield self._with_gradient(sample, program, point._replace(replayed=False))

    def _run_at(self, point: Point, after: Arguments | None = None) -> Run | None:
        """None where f has no derivative to give."""
        recorder = self.recorder
        run = run_at(recorder.call, recorder.options, Arguments(point.inputs, point.parameters), self.graph, after)
        is_underivable = bool(run.underivable) and (run.error is not None or uses_underivable(run))
        self.is_refused |= isinstance(run.error, SparsetraceError) or is_underivable
        return None if run.error is not None or is_underivable or run.graph.shape != self.graph.shape else run

    def _changes_with_a_call(self, program: Program, point: Point) -> bool:
        """The call at the point itself has moved f's state on. If that matters, these runs are of another function."""
        if (run := self._run_at(point, after=Arguments(self.point.inputs, self.point.parameters))) is None:
            return True
        sample = self.measure(program, point, self.weights)
        program = program if program.fits(run.graph) else Program(run.graph)
        again = self.measure(program, Point.of(run.graph), self.weights)
        with np.errstate(invalid="ignore"):
            return bool((abs(again[1] - sample[1]) > _LARGEST_DRIFT * abs(sample[1])).count_nonzero())


def _has_cancelled(graph: Graph, point: Point) -> bool:
    """Whether a difference like ``1 - cos(angle)`` has lost every digit, and so would pass for a constant."""
    differences = np.flatnonzero(graph.ops == OP["subtract"])
    operands = np.concatenate([graph.first[differences], graph.second[differences]])
    if not (is_series := np.isin(graph.ops[operands], _NEARLY_POLYNOMIAL)).any():
        return False
    values = values_of(replace(graph, values=point.recorded), point)
    angles = abs(values[graph.first[operands[is_series]]])
    return bool(((values[np.tile(differences, 2)[is_series]] == 0) & (angles > 0) & (angles < 1e-7)).any())


def values_of(graph: Graph, point: Point) -> np.ndarray:
    return values_at(graph, None, point.inputs, point.parameters)
