"""The quick look for ties misses none that the full list has."""

import numpy as np
import pytest

from sparsetrace.rules import RULES
from sparsetrace.tape.ties import Watch, is_clear_of_ties
from tests.tape.graphs import Builder

NUMBERS = [0.0, 1.0, -1.0, 1e-9, 0.3, 0.7, 2.0]
OPERATIONS = [name for name, rule in RULES.items() if rule.arity and name != "opaque"]


@pytest.mark.parametrize("order", [1, 2])
def test_a_graph_that_is_clear_has_no_tie(order):
    rng, tied, clear = np.random.default_rng(order), 0, 0
    for _ in range(1500):
        b = Builder(rng.choice(NUMBERS, 2))
        nodes = [*b.x, *b.number(rng.choice(NUMBERS, 2))]
        for name in rng.choice(OPERATIONS, 3):
            nodes.append(getattr(b, name)(*rng.choice(nodes, RULES[name].arity))[()])
        graph = b.finish(np.array(nodes[4:], np.int32))
        has_tie = len(Watch.over(graph, order).ties(graph.values)) > 0
        assert not (has_tie and is_clear_of_ties(graph))
        tied, clear = tied + has_tie, clear + is_clear_of_ties(graph)
    assert min(tied, clear) > 100


def test_a_comparison_with_zero_is_clear_away_from_zero():
    for x, is_clear in (0.5, True), (0.0, False):
        b = Builder([x])
        assert is_clear_of_ties(b.finish(b.greater(b.x, b.number([0.0])))) == is_clear
