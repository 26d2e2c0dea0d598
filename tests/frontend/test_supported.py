"""Every supported function, against NumPy's own results and numerical derivatives."""

import importlib
import importlib.util

import pytest

from sparsetrace.frontend.registry import LIBRARY_LOWERINGS, LOWERINGS, load_lowerings
from tests.frontend.supported import all_rows
from tests.frontend.supported.checks import check

ROWS = all_rows()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_row(row):
    check(row)


def test_every_lowering_has_a_row():
    for library in LIBRARY_LOWERINGS:
        if importlib.util.find_spec(library):
            importlib.import_module(library)
    load_lowerings()
    covered = {function for row in ROWS for function in row.functions}
    assert [function for function in LOWERINGS if function not in covered and not isinstance(function, str)] == []
