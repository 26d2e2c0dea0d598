"""Holds each row of the rule table against NumPy, SciPy and numerical derivatives."""

import itertools

import numpy as np
import pytest
import scipy.special

from sparsetrace.rules import ALIASES, DA, DAA, DAB, DB, DBB, KNOWN, RULES, TIED
from sparsetrace.tape._recording import Recording
from sparsetrace.tracers.engine import ScalarEngine

PARTIALS = {"da": DA, "db": DB, "daa": DAA, "dab": DAB, "dbb": DBB}
ORACLES = {
    "binade": lambda a: float(np.frexp(a)[1]) if np.isfinite(a) else 0.0,
    "keep_if": lambda a, b: a if b != 0 else -0.0,
    "stop_gradient": lambda a: a,
    "displacement": lambda a: 0.0,
    "opaque": lambda a, b: b,
    "ldexp": lambda a, b: np.ldexp(a, int(b)),
    "power": np.float_power,  # np.power may take a square root, which differs at -0 and -inf
}
# Their derivatives are declared, and are not those of their values.
DECLARED = {"stop_gradient", "displacement", "opaque"}
# Their steps are too fine for differences to see, or lie at whole values of an integer operand.
NO_VISIBLE_STEPS = {"spacing", "nextafter", "ldexp"}
# The second operand of the others names a table. They are tested in test_lookups.py.
OPERATIONS = [name for name, rule in RULES.items() if rule.arity and name not in ("bisect", "look_up")]
DIFFERENTIABLE = [name for name in OPERATIONS if name not in DECLARED]

GENERIC = [-3.37, -1.61, -0.83, -0.29, 0.23, 0.71, 1.39, 2.87]
ROUND = [-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0]
EXTREME = [-0.0, np.inf, -np.inf, np.nan, 1e-300, -1e-300, 1e300, -1e300, 700.0, -700.0, 0.1, 1e-9]

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def oracle(name):
    function = ORACLES.get(name) or getattr(np, name, None) or getattr(scipy.special, name)
    return lambda a, b: float(function(*(a, b)[: RULES[name].arity]))


def points(name, values):
    pairs = itertools.product(values, values if RULES[name].arity == 2 else [0.0])
    return [(a, b) for a, b in pairs if name != "ldexp" or abs(b) < 1e4]


def numerical(f, a, b, h=1e-4):
    return np.array(
        [
            (f(a + h, b) - f(a - h, b)) / (2 * h),
            (f(a, b + h) - f(a, b - h)) / (2 * h),
            (f(a + h, b) - 2 * f(a, b) + f(a - h, b)) / h**2,
            (f(a + h, b + h) - f(a + h, b - h) - f(a - h, b + h) + f(a - h, b - h)) / (4 * h**2),
            (f(a, b + h) - 2 * f(a, b) + f(a, b - h)) / h**2,
        ]
    )


def smooth_points(name):
    f = oracle(name)
    near = [(a, b + 0.013) for a, b in points(name, GENERIC)]
    found = [(a, b, numerical(f, a, b)) for a, b in near]
    return [(a, b, derivatives) for a, b, derivatives in found if np.isfinite(derivatives).all()]


def at_point(name, a, b, hessian=False):
    """The certainty and the local pattern of one operation on two inputs."""
    engine = ScalarEngine(hessian, False, 10)
    (x, y), _ = engine.seed(np.array([a, b]), True, np.empty(0), False)
    cell = engine.apply_one(RULES[name].code, x, y if RULES[name].arity == 2 else x)
    return engine.certainty(cell), engine.pattern(np.array([cell])).toarray()


def neighbors(a, b, h):
    return [(a + h, b), (a - h, b), (a, b + h), (a, b - h)]


def jumps_at(f, a, b):
    """Whether a gap beside the point fails to shrink with the distance. A pole or a domain's end is no jump."""
    near, far = (np.array([abs(f(*point) - f(a, b)) for point in neighbors(a, b, h)]) for h in (1e-12, 1e-8))
    return bool(np.isfinite(f(a, b)) and ((near > 0.01) & (near < 100) & (near > far / 2)).any())


@pytest.mark.parametrize("name", OPERATIONS)
def test_value_is_numpys(name):
    grid = points(name, GENERIC + ROUND + EXTREME)
    got = np.array([RULES[name].value(a, b) for a, b in grid])
    expected = np.array([oracle(name)(a, b) for a, b in grid])
    wrong = ~np.isclose(got, expected, rtol=1e-13, atol=1e-305, equal_nan=True)
    # Which of two equal zeros is the larger differs between processors.
    if name not in ("maximum", "minimum", "fmax", "fmin"):
        wrong |= (expected == 0) & (np.signbit(got) != np.signbit(expected))
    assert [(grid[k], got[k], expected[k]) for k in np.flatnonzero(wrong)] == []


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_derivative_formulas(name):
    checked = smooth_points(name)
    assert checked
    for a, b, expected in checked:
        slack = 1e-6 * (1 + abs(RULES[name].value(a, b)))
        np.testing.assert_allclose(RULES[name].derivatives(a, b), expected, 1e-5, slack, err_msg=f"at {a}, {b}")


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_partials_hold_in_both_directions(name):
    seen = np.any([abs(derivatives) > 1e-4 for _, _, derivatives in smooth_points(name)], axis=0)
    if name == "heaviside":
        seen[1] = numerical(oracle(name), 0.0, 0.3)[1] > 1e-4
    claimed = {label for label, bit in PARTIALS.items() if RULES[name].partials & bit}
    assert claimed == {label for label, nonzero in zip(PARTIALS, seen, strict=True) if nonzero}


@pytest.mark.parametrize("name", sorted(set(DIFFERENTIABLE) - NO_VISIBLE_STEPS))
def test_local_partials_cover_both_sides_of_every_kink(name):
    f = oracle(name)
    for a, b in points(name, ROUND):
        certainty, pattern = at_point(name, a, b)
        if certainty == TIED or jumps_at(f, a, b):
            continue
        slopes = [abs(f(*point) - f(a, b)) / 1e-7 for point in neighbors(a, b, 1e-7)]
        for column in range(RULES[name].arity):
            if np.isfinite(f(a, b)) and any(slope > 1e-3 for slope in slopes[2 * column : 2 * column + 2]):
                assert pattern[0, column], f"column {column} at {a}, {b}"


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_local_partials_are_exact_at_smooth_points(name):
    for a, b, _ in smooth_points(name):
        da, db, daa, dab, dbb = np.array(RULES[name].derivatives(a, b)) != 0
        assert at_point(name, a, b)[1].tolist() == [[da, db]]
        assert at_point(name, a, b, hessian=True)[1].tolist() == [[daa, dab], [dab, dbb]]
        assert at_point(name, a, b)[0] == KNOWN


@pytest.mark.parametrize("name", sorted(set(DIFFERENTIABLE) - NO_VISIBLE_STEPS))
def test_jumps_are_flagged_in_both_directions(name):
    jumps = {point for point in points(name, ROUND) if jumps_at(oracle(name), *point)}
    tied = {point for point in points(name, ROUND) if at_point(name, *point)[0] == TIED}
    if name.startswith("logical_") or name == "keep_if":
        # Their operands are truth values, whose own tests are flagged.
        assert not tied
    else:
        assert jumps <= tied
        assert bool(tied) == bool(jumps)


def test_declared_rows():
    assert [RULES[name].partials for name in sorted(DECLARED)] == [DA, DA | DAA, 0]
    assert RULES["displacement"].derivatives(2.0, 2.0) == (1, 0, 0, 0, 0)
    assert np.isnan(RULES["opaque"].derivatives(2.0, 3.0)[0])


@pytest.mark.parametrize("make_engine", [Recording, lambda: ScalarEngine(False, False, 10)])
def test_small_whole_powers_are_exact(make_engine):
    engine = make_engine()
    (x,), _ = engine.seed(np.array([0.1]), True, np.empty(0), False)
    zeroth, first, second = (engine.apply_one(RULES["power"].code, x, engine.constant(k)) for k in range(3))
    assert engine.certainty(zeroth) < KNOWN
    assert engine.key(first) == engine.key(x)
    assert [engine.value(zeroth), engine.value(second)] == [1, 0.1 * 0.1]


def test_every_real_ufunc_is_served():
    lowered = {"divmod", "modf", "frexp"}
    ufuncs = {value for value in vars(np).values() if isinstance(value, np.ufunc)}
    real = {u.__name__ for u in ufuncs if u.signature is None and any(types[0] == "d" for types in u.types)}
    assert len(real) > 70
    assert real - lowered - set(RULES) - set(ALIASES) == set()


@pytest.mark.parametrize(("alias", "name"), ALIASES.items())
def test_alias_is_its_row(alias, name):
    for a, b in points(name, GENERIC + ROUND):
        expected = getattr(np, alias)(*(a, b)[: RULES[name].arity])
        np.testing.assert_allclose(RULES[name].value(a, b), expected, 1e-13)
