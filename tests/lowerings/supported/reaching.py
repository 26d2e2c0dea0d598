"""Rows for library code, where the functions that are reached differ from release to release."""

from functools import cached_property
from unittest.mock import patch

import numpy as np

import sparsetrace as st
from sparsetrace.frontend.values import registry
from sparsetrace.frontend.values.trace import Trace
from tests.lowerings.supported.checks import Row

CANCELS = "terms that cancel still count"
ONE_JOIN = "what is mixed densely is joined as a whole"


class LibraryRow(Row):
    """``covers`` is only a label: the row covers the lowerings of libraries that it is seen to reach."""

    @property
    def name(self):
        return self.covers

    @cached_property
    def functions(self):
        called = set()

        def spy(trace, function, *args, call=Trace.call):
            called.add(function)
            return call(trace, function, *args)

        with patch.object(Trace, "call", spy), np.errstate(all="ignore"):
            st.jacobian_sparsity(self.real, self.point, local=True, verify=False)
        return tuple(function for function in called if _is_of_a_library(function))


def _is_of_a_library(function):
    if isinstance(function, np.ufunc):
        return getattr(np, function.__name__, None) is not function
    lowering = registry.LOWERINGS.get(function)
    module = lowering and getattr(lowering.compute, "func", lowering.compute).__module__
    return any(part in str(module) for part in (".scipy.", ".others.", ".numpy.fft", ".common.indices"))
