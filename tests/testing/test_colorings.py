import numpy as np
import pytest
from hypothesis import given, settings

from sparsetrace import color_hessian, color_jacobian
from sparsetrace.testing import check_coloring, strategies

PATH = np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1)


@settings(max_examples=12)
@given(strategies.patterns(15))
def test_our_colorings_pass_and_one_color_fewer_fails(pattern):
    for partition in "column", "row", "both":
        check_coloring(color_jacobian(pattern, partition), pattern)
    if pattern.nnz:
        colors = color_jacobian(pattern, "column").column_colors
        with pytest.raises(AssertionError, match="entry"):
            check_coloring(np.where(colors == 0, -1, colors), pattern)


def test_plain_colors_are_held_to_their_own_definition():
    check_coloring([0, 1, 0, 1], PATH, hessian=True, decompression="substitution")
    check_coloring([0, 1, 2, 0], PATH, partition="row")
    check_coloring(([0, 1, 2, 0], [-1] * 4), PATH, partition="both")
    with pytest.raises(AssertionError, match="path of four"):
        check_coloring([0, 1, 0, 1], np.tril(PATH), hessian=True)
    with pytest.raises(AssertionError, match="in its column"):
        check_coloring([0, 1, 0, 1], PATH, partition="row")
    with pytest.raises(AssertionError, match="no product"):
        check_coloring(([0] * 4, [0] * 4), PATH, partition="both")


def test_a_coloring_of_another_pattern():
    with pytest.raises(AssertionError, match=r"entry \(0, 1\) is not in"):
        check_coloring(color_hessian(np.eye(4)), PATH)
    with pytest.raises(AssertionError, match="shape"):
        check_coloring(color_hessian(np.eye(3)), PATH)


def test_bad_input():
    with pytest.raises(TypeError, match="pattern"):
        check_coloring([0, 1])
    for colors in [0, 1], [0.0, 1.0, 2.0, 0.0], [0, 1, 2, -2]:
        with pytest.raises(ValueError, match="expected 4 colors"):
            check_coloring(colors, PATH)
    with pytest.raises(ValueError, match="partition"):
        check_coloring([0, 1, 2, 0], PATH, partition="auto")
