"""The vectorized checkers agree with a literal reading of the definitions, on valid and invalid colorings."""

from itertools import combinations, pairwise, permutations

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as some

from sparsetrace.coloring import Coloring, check, color_jacobian

from .patterns import band, cross, small_patterns, stencil


def draw_colors(data, size, least=0):
    return np.array(data.draw(some.lists(some.integers(least, 3), min_size=size, max_size=size)), int)


@given(small_patterns(largest=6), some.data())
def test_column_and_row_checkers(pattern, data):
    dense, colors = pattern.toarray(), draw_colors(data, pattern.shape[1])
    valid = not any((dense[:, a] & dense[:, b]).any() for a, b in pairs_alike(colors))
    assert (check.column_fault(pattern, colors) is None) == valid
    assert (check.row_fault(pattern.T.tocsr(), colors) is None) == valid


def pairs_alike(colors):
    return [(a, b) for a, b in combinations(range(len(colors)), 2) if colors[a] == colors[b]]


@given(small_patterns(largest=6, symmetric=True), some.data())
def test_star_and_acyclic_checkers(pattern, data):
    colors = draw_colors(data, pattern.shape[0])
    dense = pattern.toarray()
    if data.draw(some.booleans()):
        dense &= colors[:, None] != colors
    proper = not any(dense[a, b] for a, b in pairs_alike(colors))
    paths = [
        path
        for length in (4, 6)
        for path in permutations(range(len(colors)), length)
        if len(set(colors[list(path)])) == 2 and all(dense[a, b] for a, b in pairwise(path))
    ]
    assert (check.star_fault(sp.csr_array(dense), colors) is None) == (proper and not paths)
    cycles = [path for path in paths if dense[path[0], path[-1]]]
    assert (check.acyclic_fault(sp.csr_array(dense), colors) is None) == (proper and not cycles)


@given(small_patterns(largest=5), some.data())
def test_bicoloring_checker_agrees_with_linear_algebra(pattern, data):
    row_colors, column_colors = (draw_colors(data, size, least=-1) for size in pattern.shape)
    i, j = pattern.nonzero()
    sums = [(i == line) & (column_colors[j] == color) for line in range(5) for color in range(4)]
    sums += [(j == line) & (row_colors[i] == color) for line in range(5) for color in range(4)]
    sums = np.array(sums)
    direct = sums[sums.sum(axis=1) == 1].any(axis=0).all()
    solvable = not len(i) or np.linalg.matrix_rank(sums) == len(i)
    assert (check.bicoloring_fault(pattern, column_colors, row_colors, True) is None) == direct
    assert (check.bicoloring_fault(pattern, column_colors, row_colors, False) is None) == solvable


def test_faults_name_an_entry():
    alternating = np.array([0, 1, 0, 1])
    assert check.star_fault(band(4), alternating) == "entry (1, 2) is the middle of a path of four in two colors"
    assert check.acyclic_fault(band(4), alternating) is None
    assert "cycle" in check.acyclic_fault(stencil((4,), cross(1), periodic=True), alternating)
    assert check.star_fault(band(2), np.array([0, -1])) == "entry (1, 1) stands alone in no product"
    assert check.column_fault(band(2), np.array([0, -1])) == "entry (0, 1) has no color of its own in its row"


def test_a_spoiled_coloring_fails_both_checks():
    spoiled = Coloring(color_jacobian(band(4))._record._replace(column_colors=np.array([0, 1, 0, 1], np.int32)))
    assert check.coloring_fault(spoiled) == "entry (1, 0) has no color of its own in its row"
    assert check.recovery_fault(spoiled) == "entry (1, 0) does not come back from the products"
