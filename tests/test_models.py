"""Twenty functions in the style of real solver callbacks, unmodified."""

import importlib
import pkgutil

import numpy as np
import pytest

import sparsetrace as st
from tests import models
from tests.oracles import flat, pattern_in_both_engines, points_near, seen_nonzero

UNTRACEABLE = {"burner_raw_pointer": "ctypes.memmove", "cell_hold_voltage_brentq": "scipy.optimize.brentq"}
TRACEABLE = [module.name for module in pkgutil.iter_modules(models.__path__) if module.name not in UNTRACEABLE]


def load(name):
    module = importlib.import_module(f"tests.models.{name}")
    return module.f, module.x0.copy()


@pytest.mark.parametrize("name", TRACEABLE)
def test_no_entry_is_missing(name):
    f, x = load(name)
    before = flat(f(x.copy()))
    overall, here = (pattern_in_both_engines(f, x, local=local).toarray() for local in (False, True))
    curvature = st.hessian_sparsity(f, x).toarray()
    assert (x == load(name)[1]).all() and (flat(f(x.copy())) == before).all()

    points = [x * factor for factor in points_near(np.ones_like(x), count=8, spread=0.4)]
    assert (seen_nonzero(f, points) <= overall).all()
    assert (seen_nonzero(f, [x]) <= here).all() and (here <= overall).all()
    assert (seen_nonzero(f, points[:1], hessian=True) <= curvature).all()


@pytest.mark.parametrize(("name", "line"), UNTRACEABLE.items())
@pytest.mark.parametrize("local", [False, True])
def test_a_refusal_names_the_line_and_a_way_out(name, line, local):
    with pytest.raises(st.TracingError, match=rf"(?s){name}.py\", line \d+.*{line}.*primitive.*probe"):
        st.jacobian_sparsity(*load(name), local=local)
