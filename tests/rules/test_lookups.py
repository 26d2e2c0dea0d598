"""The rules that read a stored table."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparsetrace.rules import RULES
from sparsetrace.rules._lookups import number_of

BISECT, LOOK_UP = RULES["bisect"].value, RULES["look_up"].value


@pytest.mark.parametrize("length", [1, 2, 3, 4, 7, 8, 33])
def test_bisect_is_numpys_search_from_the_right(length):
    table = np.sort(np.random.default_rng(length).integers(-9, 9, length)).astype(float)
    points = [*np.arange(-10, 10, 0.5), -np.inf, np.inf, np.nan]
    number = number_of(table.tobytes())
    assert_array_equal([BISECT(x, number) for x in points], np.searchsorted(table, points, "right"))


def test_an_index_is_rounded_and_kept_within_the_table():
    number = number_of(np.array([5.0, 6.0, 7.0]).tobytes())
    indices = [-np.inf, -1, 0, 1 - 1e-9, 1 + 1e-9, 2, 3, 1e300, np.nan]
    assert_array_equal([LOOK_UP(index, number * (1 - 1e-9)) for index in indices], [5, 5, 5, 6, 6, 7, 7, 7, np.nan])


def test_a_table_is_stored_once():
    first, second = np.arange(5.0), np.arange(5.0)[::-1]
    assert number_of(first.tobytes()) == number_of(first.copy().tobytes()) != number_of(second.tobytes())


@pytest.mark.parametrize("length", [0, 1 << 22])
def test_a_table_that_is_empty_or_has_no_room_is_not_stored(length):
    assert number_of(bytes(8 * length)) is None


def test_a_number_that_names_no_table_reads_nothing():
    inside = number_of(np.array([1e18, -3.0, np.nan]).tobytes())
    for number in 0, -1, np.nan, np.inf, 1e18, (1 << 22) - 1, inside + 1, inside + 2, inside + 3:
        assert np.isnan([BISECT(1.0, number), LOOK_UP(1.0, number)]).all()
