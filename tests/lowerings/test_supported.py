"""Every supported function, against NumPy's own results and numerical derivatives."""

import pytest

from docs.generate_supported import PAGE, listed_names, page, releases, supported_functions
from tests.lowerings.supported import all_rows
from tests.lowerings.supported.checks import check
from tests.lowerings.supported.edges import IS_LONG_RUN, check_edges
from tests.lowerings.supported.libraries_solvers import LONG_INTEGRATION

ROWS = all_rows()
EDGE_ROWS = [row for row in ROWS if not row.brief] + [LONG_INTEGRATION] * IS_LONG_RUN


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_row(row):
    check(row)


@pytest.mark.parametrize("row", EDGE_ROWS, ids=lambda row: row.name)
def test_row_at_edges(row):
    check_edges(row)


def test_every_lowering_has_a_row():
    covered = {function for row in ROWS for function in row.functions}
    assert [function for function in supported_functions() if function not in covered] == []


def test_the_list_in_the_docs_is_current():
    listed = listed_names(PAGE.read_text())
    # The page may come from other releases of the libraries, with more or fewer functions.
    if f"\n{releases()}" in PAGE.read_text():
        assert PAGE.read_text() == page(), "run python docs/generate_supported.py"
    assert len(listed & listed_names(page())) > 0.9 * len(listed)
