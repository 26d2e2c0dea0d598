"""The places on a tape where the chain rule may miss the derivative of a smooth whole.

Each is a pair of numbers that must not *tie*: the operand of a root and zero, say, or the two sides of a comparison.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetrace.rules import CONSTANT, DAA, DAB, DBB, OP, RULES
from sparsetrace.tape._flow import spread
from sparsetrace.tape._ties import may_tie
from sparsetrace.tape.evaluation._forward import values_at
from sparsetrace.tape.graph import Graph

# A comparison of zero with a number this small, as in `angle < 1e-9`, may guard the zero itself.
LARGEST_THRESHOLD = 1e-6
_LARGEST_TOLERANCE = 2e-5  # the same for a difference, as a share of its terms. That of `np.isclose` is within it
ROUNDING = 1e-12  # numbers that are no further apart pass for equal
_NEGLIGIBLE_SHARE = 0.01  # of a threshold

# What a node is held against, where that is no node. They index from the end of the values, with these appended.
_LEVELS = np.array([-1.0, 1.0, 0.0])
_MINUS_ONE, _ONE, _ZERO = -3, -2, -1

# Marks: a node varies with the inputs, comes after a kink, is needed, and goes into a curve that feels a kink.
_ACTIVE, _BENT, _LIVE, _CURVED = 1, 2, 4, 8


def among(names: str) -> np.ndarray:
    return np.isin(np.arange(256), [OP[name] for name in names.split()])


EXTREMES = among("maximum minimum fmax fmin")
_MAXIMA = among("maximum fmax")
INEQUALITIES = among("less less_equal greater greater_equal")
COMPARISONS = INEQUALITIES | among("equal not_equal")
_KINKS = EXTREMES | among("absolute")
_STEPS = among("sign signbit heaviside copysign")
_POLES = among("sqrt cbrt power reciprocal log log2 log10")
_ROOTS = among("sqrt hypot")
_MAGNITUDES = _ROOTS | among("absolute arccos")
_ARCS = among("arcsin arccos arccosh arctanh")
_POLES_AT_MINUS_ONE = _ARCS | among("log1p")
_QUOTIENTS = among("divide arctan2 copysign")
_LOGIC = among("logical_not logical_and logical_or logical_xor")
_CHOICES = _KINKS | COMPARISONS | _LOGIC | _STEPS | among("keep_if hypot ceil")
_PAIRS = COMPARISONS | EXTREMES | among("ceil")  # whose one operand counts twice, so that it always may tie
_SINGULAR = _POLES | _POLES_AT_MINUS_ONE | _QUOTIENTS
_SUSPECTS = _CHOICES | _SINGULAR
_CURVES = among(" ".join(name for name, rule in RULES.items() if rule.partials & (DAA | DAB | DBB)))
_EVERYTHING = np.full(256, 255, np.uint8)
_DERIVATIVES = _EVERYTHING * among(" ".join(name for name, rule in RULES.items() if rule.partials))


@dataclass(frozen=True, eq=False)
class Watch:
    """Node ``nodes[k]`` is in doubt where ``first[k]`` equals ``second[k]``.

    If it compares ``first[k]`` with a tiny number, or adds one to that root, ``second[k]`` stands for zero and
    ``thresholds[k]`` is the number's node. A cosine may have such a threshold just short of one. Without a threshold,
    that stands for zero. A magnitude with a tiny threshold also ties where it is a mere rounding error: up to
    ``slacks[k]``, which is NaN for the other pairs.
    """

    nodes: np.ndarray
    first: np.ndarray
    second: np.ndarray
    thresholds: np.ndarray
    slacks: np.ndarray

    @classmethod
    def over(cls, graph: Graph, order: int) -> "Watch":
        """For the derivatives of this order."""
        if not len(nodes := _suspects(graph, order)):
            return cls(nodes, nodes, nodes, nodes, np.empty(0))
        marks = _marks(graph, order)
        nodes = nodes[marks[nodes] & _LIVE > 0]
        ops, a, b = graph.ops[nodes], graph.first[nodes], graph.second[nodes]
        a_varies, b_varies = marks[a] & _ACTIVE > 0, marks[b] & _ACTIVE > 0
        # A kink gets the mean of its two slopes. That is right for a smooth whole in which the slope appears linearly.
        compounds = ((marks[a] | marks[b]) & _BENT > 0) | (marks[nodes] & _CURVED > 0)
        a_value, b_value = graph.values[a], graph.values[b]
        pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray | int, np.ndarray | int]] = [
            ((COMPARISONS[ops] | (EXTREMES[ops] & compounds)) & (a_varies | b_varies), a, b, _ZERO),
            (a_varies & _guards_zero(graph, ops, a, b_value, b_varies), a, _ZERO, b),
            (b_varies & _guards_zero(graph, ops, b, a_value, a_varies), b, _ZERO, a),
            (INEQUALITIES[ops] & a_varies & ~b_varies & _is_nearly_one(b_value), a, _ONE, b),
            (INEQUALITIES[ops] & b_varies & ~a_varies & _is_nearly_one(a_value), b, _ONE, a),
            (_LOGIC[ops] & a_varies, a, _ZERO, _ZERO),
            (_LOGIC[ops] & b_varies & (a != b), b, _ZERO, _ZERO),
            ((ops == OP["absolute"]) & compounds & a_varies, a, _ZERO, _ZERO),
            ((_STEPS[ops] | _POLES[ops]) & a_varies, a, _ZERO, _ZERO),
            (_QUOTIENTS[ops] & b_varies, b, _ZERO, _ZERO),
            ((ops == OP["hypot"]) & (a_varies | b_varies), nodes, _ZERO, _ZERO),
            ((ops == OP["ceil"]) & a_varies, a, nodes, _ZERO),  # at a whole number it sides against `floor`
            (_ARCS[ops] & a_varies, a, _ONE, _ZERO),
            (_POLES_AT_MINUS_ONE[ops] & a_varies, a, _MINUS_ONE, _ZERO),
        ]
        chosen = [_chosen(where, nodes, *parts) for where, *parts in pairs]
        if _ROOTS[ops].any():
            sums, roots, constants = _softened_roots(graph)
            is_watched = (marks[sums] & _LIVE > 0) & (marks[roots] & _ACTIVE > 0)
            chosen.append([part[is_watched] for part in (sums, roots, np.full(len(sums), _ZERO), constants)])
        nodes, first, second, thresholds = map(np.concatenate, zip(*chosen, strict=True))
        slacks = np.full(len(nodes), np.nan)
        loose = np.flatnonzero((thresholds >= 0) & (second == _ZERO) & _MAGNITUDES[graph.ops[first]])
        slacks[loose] = np.minimum(_NEGLIGIBLE_SHARE * abs(graph.values[thresholds[loose]]), ROUNDING)
        return cls(nodes, first, second, thresholds, slacks)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, which: np.ndarray) -> "Watch":
        return Watch(
            self.nodes[which], self.first[which], self.second[which], self.thresholds[which], self.slacks[which]
        )

    def ties(self, values: np.ndarray) -> "Watch":
        """The pairs that tie at these values of the nodes."""
        first = values[self.first]
        return self[(first == _read(values, self.second)) | (first <= self.slacks)]

    def are_inexact(self, values: np.ndarray) -> np.ndarray:
        """For each of these ties: whether it is one only by its slack."""
        return values[self.first] != _read(values, self.second)

    def are_inequalities(self, graph: Graph) -> bool:
        return bool((INEQUALITIES[graph.ops[self.nodes]] & (self.thresholds < 0)).all())

    @property
    def bounded(self) -> "Watch":
        """The pairs that have a threshold."""
        return self[self.thresholds >= 0]

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """How far each has moved off its tie."""
        return values[self.first] - _read(values, self.second)

    def widths(self, values: np.ndarray) -> np.ndarray:
        """The offset of each threshold."""
        return _read(values, self.thresholds) - _read(values, self.second)

    def is_within_threshold(self, values: np.ndarray) -> bool:
        """Whether any has moved off its tie, but not past its threshold."""
        sizes = abs(self.offsets(values))
        return bool(((sizes > 0) & (sizes <= abs(self.widths(values)))).any())

    def is_past_threshold(self, values: np.ndarray) -> bool:
        return bool((self.offsets(values) / self.widths(values) > 1).any())

    def scales(self, graph: Graph, inputs: np.ndarray) -> np.ndarray:
        """The unit in which to move each input so as to break these ties. It is zero for those that have no part."""
        moves = needed_for(graph, self.nodes)[: len(inputs)] & np.isfinite(inputs)
        is_zero = abs(inputs) <= ROUNDING * self.are_inexact(graph.values).any()
        return np.where(moves, abs(inputs) + is_zero, 0)

    def singular(self, graph: Graph) -> "Watch":
        """The pairs at which a partial derivative may be zero or undefined, and so be no guide to the points beside."""
        return self[(self.thresholds >= 0) | _SINGULAR[graph.ops[self.nodes]]]

    def for_kernel(self, graph: Graph) -> "Watch":
        """A kernel gives up at a pole by itself, unless a choice hides the infinity from it."""
        is_choice = _CHOICES[graph.ops]
        matters = is_choice.any() and (is_choice[self.nodes].any() or is_choice[needed_for(graph, graph.outputs)].any())
        return self if matters else self[self.nodes[:0]]

    @property
    def tally(self) -> float:
        """A number that tells these pairs from others. It is whole, so the order of summing does not matter."""
        return float(self._shares.sum())

    @property
    def _shares(self) -> np.ndarray:
        return 1 + np.floor(2**26 * abs(np.sin(self.nodes + self.second / 4)))

    def tallied(self, graph: Graph, places: np.ndarray | None) -> Graph:
        """A graph without dots, extended so that its last node is the tally of the ties.

        If it was spelled out, ``places`` has the new number of each node.
        """
        is_loose = ~np.isnan(self.slacks)
        slacks, which = np.unique(self.slacks[is_loose], return_inverse=True)
        count, start = len(self), len(graph.ops) + len(slacks) + len(_LEVELS)
        a, b = (np.where(n < 0, start + n, n if places is None else places[n]) for n in (self.first, self.second))
        b[is_loose] = len(graph.ops) + which
        shares, ties, terms, sums = start + np.arange(4 * count).reshape(4, count)
        constants = np.arange(len(graph.ops), start + count)
        tests = np.where(is_loose, OP["less_equal"], OP["equal"])
        ops = np.r_[np.full(len(constants), OP["constant"]), tests, np.repeat([OP["multiply"], OP["add"]], count)]
        first = np.concatenate([constants, a, ties, [start + _ZERO], sums[:-1]])
        return replace(
            graph,
            ops=np.append(graph.ops, ops.astype(np.uint8)),
            first=np.concatenate([graph.first, first], dtype=np.int32),
            second=np.concatenate([graph.second, constants, b, shares, terms], dtype=np.int32),
            certainties=np.pad(graph.certainties, (0, len(first)), constant_values=CONSTANT),
            values=np.concatenate([graph.values, slacks, _LEVELS, self._shares, np.zeros(3 * count)]),
        )


def _chosen(where: np.ndarray, *parts: np.ndarray | int) -> list[np.ndarray]:
    places = where.nonzero()[0]
    return [part[places] if isinstance(part, np.ndarray) else np.full(len(places), part) for part in parts]


def is_clear_of_ties(graph: Graph) -> bool:
    """True only if no pair of any `Watch` ties at the graph's values. This is far quicker than to list the pairs."""
    tables = _SUSPECTS, _POLES_AT_MINUS_ONE | INEQUALITIES, _PAIRS
    at_zero, at_one, when_equal = (table.view(np.uint8) for table in tables)
    return not may_tie(graph, at_zero, at_one, when_equal, ROUNDING)


def needed_for(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    """Whether each node is one of these, or goes into one."""
    marks = np.zeros(len(graph.ops), np.uint8)
    marks[nodes] = 1
    return spread(graph, marks, _EVERYTHING, True).view(bool)


def following(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    """Whether each node is one of these, or one of these goes into it."""
    marks = np.zeros(len(graph.ops), np.uint8)
    marks[nodes] = 1
    return spread(graph, marks, _EVERYTHING, False).view(bool)


def all_values(graph: Graph, inputs: np.ndarray) -> np.ndarray:
    """Of the nodes, at other inputs. The guards go unchecked."""
    parameters = graph.values[graph.n_inputs : graph.n_inputs + graph.n_parameters]
    return values_at(graph, np.arange(len(graph.ops), dtype=np.int32), inputs, parameters)


def with_constants(graph: Graph, nodes: np.ndarray, constants: np.ndarray | float) -> Graph:
    """A copy, in which these nodes have fixed values."""
    ops, first, second, values = graph.ops.copy(), graph.first.copy(), graph.second.copy(), graph.values.copy()
    ops[nodes], first[nodes], second[nodes], values[nodes] = OP["constant"], nodes, nodes, constants
    return replace(graph, ops=ops, first=first, second=second, values=values)


def is_on_a_kink(graph: Graph, values: np.ndarray) -> bool:
    """Whether any ``abs``, ``maximum`` or ``minimum`` is, even one that needs no watching by itself."""
    nodes = np.flatnonzero(_KINKS[graph.ops])
    others = np.where(EXTREMES[graph.ops[nodes]], values[graph.second[nodes]], 0)
    return bool((values[graph.first[nodes]] == others).any())


def without_softening(graph: Graph, constants: np.ndarray) -> np.ndarray:
    """The graph's values, with zero for any of these constants where it is added to a root."""
    values, nodes = graph.values.copy(), _softened_roots(graph)[2]
    values[nodes[np.isin(values[nodes], constants)]] = 0
    return values


def _softened_roots(graph: Graph) -> np.ndarray:
    """The sums like ``norm(v) + 1e-9``, their roots and their constants. Such a constant serves as a floor does."""
    sums = np.flatnonzero(graph.ops == OP["add"])
    a, b = graph.first[sums], graph.second[sums]
    found = np.array([sums, *np.where(_ROOTS[graph.ops[a]], [a, b], [b, a])])
    found = found[:, _ROOTS[graph.ops[found[1]]] & (graph.ops[found[2]] == OP["constant"])]
    return found[:, (graph.values[found[2]] > 0) & (graph.values[found[2]] <= LARGEST_THRESHOLD)]


def _guards_zero(graph: Graph, ops: np.ndarray, tested: np.ndarray, bounds: np.ndarray, vary: np.ndarray) -> np.ndarray:
    """Whether each of the ``ops`` holds a node against a tiny bound. Only a magnitude's may ``vary`` with the inputs.

    A bound that lets zero through, as those of ``clip(x, -1e-9, 1e-9)`` do, is no guard.
    """
    replaces_zero = EXTREMES[ops] & (_MAXIMA[ops] == (bounds > 0))
    is_tolerance = INEQUALITIES[ops] & _MAGNITUDES[graph.ops[tested]]
    is_tiny = abs(bounds) <= LARGEST_THRESHOLD
    gaps = np.flatnonzero(is_tolerance)
    gaps = gaps[graph.ops[graph.first[tested[gaps]]] == OP["subtract"]]
    terms = graph.values[graph.first[graph.first[tested[gaps]]]]
    is_tiny[gaps] |= abs(bounds[gaps]) <= _LARGEST_TOLERANCE * abs(terms)
    return (is_tolerance | ((COMPARISONS[ops] | replaces_zero) & ~vary)) & (bounds != 0) & is_tiny


def _is_nearly_one(bounds: np.ndarray) -> np.ndarray:
    return (bounds < 1) & (bounds >= 1 - LARGEST_THRESHOLD)


def _read(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.where(nodes < 0, _LEVELS[np.minimum(nodes, _ZERO)], values.take(nodes, mode="clip"))


def _suspects(graph: Graph, order: int) -> np.ndarray:
    """The nodes that can have a kink or a pole. A square has none, and nor has a quotient by a constant."""
    nodes = np.flatnonzero(_SUSPECTS[graph.ops])
    ops, b = graph.ops[nodes], graph.second[nodes]
    is_whole_or_high = (graph.values[b] == np.rint(abs(graph.values[b]))) | (graph.values[b] > order)
    is_smooth = (ops == OP["divide"]) | ((ops == OP["power"]) & is_whole_or_high)
    return nodes[~(is_smooth & (graph.ops[b] == OP["constant"]))]


def _marks(graph: Graph, order: int) -> np.ndarray:
    ops = graph.ops
    marks = spread(graph, (ops == OP["input"]) * np.uint8(_ACTIVE), _DERIVATIVES, False)
    marks = spread(graph, marks | (_KINKS[ops] & (marks > 0)) * np.uint8(_BENT), _DERIVATIVES, False)
    later = np.zeros(len(ops), np.uint8)
    later[graph.outputs] = later[graph.guards] = _LIVE
    if order == 2:
        curves = np.flatnonzero(_CURVES[ops])
        a, b = graph.first[curves], graph.second[curves]
        # A product is linear in each factor, and a quotient in its first.
        b_is_bent = marks[b] & _BENT > 0
        is_product, is_quotient = ops[curves] == OP["multiply"], ops[curves] == OP["divide"]
        feels = np.where(is_product, b_is_bent & (marks[a] & _BENT > 0), ~is_quotient | b_is_bent)
        later[a[feels]] |= _CURVED
        later[b[feels]] |= _CURVED
    return marks | spread(graph, later, _DERIVATIVES | _LIVE, True)
