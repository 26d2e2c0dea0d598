"""A row's values at drawn edge points: zeros, ties, ends of domains, extreme sizes, infinities and NaN."""

import warnings

import numpy as np

import sparsetrace as st
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.runs import valued_run
from tests.draws import DRAWS, USUAL_DRAWS

IS_LONG_RUN = DRAWS > USUAL_DRAWS
ROUND = [0.0, 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 2.5, 3.0]
EXTREME = [1e-9, -1e-9, 30.0, -30.0, 400.0, -400.0, 800.0, 1e-170, -1e-170, 1e170, -1e170]
NOT_FINITE = [np.inf, -np.inf, np.nan]
_ULPS = 4 * np.finfo(float).eps


def _is_drawn(edge, row):
    return not row.tame or abs(edge) < 1e3


def edge_points(row, count=DRAWS):
    """One coordinate, some or all of them take edge values."""
    for seed in range(count):
        rng, x = np.random.default_rng([seed, *row.name.encode()]), row.point
        edges = [edge for edge in ROUND + [[], EXTREME, NOT_FINITE][seed % 3] if _is_drawn(edge, row)]
        chosen = rng.random(x.shape) < rng.choice([0.0, 0.5, 1.0])
        chosen.flat[rng.integers(x.size)] = True
        yield np.where(chosen, rng.choice(edges, x.shape), x)


def plain_or_error(f, x):
    try:
        return f(x)
    except (ArithmeticError, ValueError, IndexError, RuntimeError) as error:
        return error


def rounding(f, x, expected):
    """How far f itself moves when x does by a few ulps. At a pole or a jump, that is any distance."""
    rng = np.random.default_rng(0)
    moved = [plain_or_error(f, x * (1 + _ULPS * rng.choice([-1, 0, 1], x.shape))) for _ in range(6)]
    if any(np.shape(values) != expected.shape for values in moved):
        return np.full(expected.shape, np.inf)
    return np.nan_to_num(np.abs(np.array(moved) - expected), nan=0, posinf=0).max(axis=0)


def disagreement(row, x):
    """What is wrong with the traced values at x, if anything. The library's own check is off, so as to hide nothing."""
    expected = plain_or_error(row.real, x)
    if isinstance(expected, Exception) or (row.undefined and row.undefined(x)):
        return None
    try:
        run = valued_run(Call(row.real, (x,)), Options(order=1, verify=False))
    except (st.TracingError, ArithmeticError, ValueError, IndexError) as error:
        if "did not converge" in str(error) and row.fails and row.fails(x):
            return None
        return f"at {x.tolist()}: {error!r:.150}"
    found = run.graph.values[run.graph.outputs]
    if found.shape != expected.shape:
        return f"at {x.tolist()}: shape {found.shape}, not {expected.shape}"
    right = np.isclose(found, expected, 1e-9, 1e-300, equal_nan=True)
    if not right.all():
        size = np.abs(expected).max(initial=0, where=np.isfinite(expected))
        right |= np.abs(found - expected) <= 1e-13 * size + 10 * rounding(row.real, x, expected)
        right |= run.has_dropped_zeros & np.isnan(expected)  # a constant zero gives no term, not even NaN
    if right.all():
        return None
    return f"at {x.tolist()}: outputs {np.flatnonzero(~right)[:4]} are {found[~right][:4]}, not {expected[~right][:4]}"


def check_edges(row):
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        faults = [fault for x in edge_points(row) if (fault := disagreement(row, x))]
    assert not faults, "\n".join(faults)
