"""Derivatives whose factors leave the range of a double, though the result is within it."""

import numpy as np
import pytest
from mpmath import mp
from numpy.testing import assert_allclose
from scipy import special

import sparsetrace as st
from sparsetrace.rules import RULES
from tests.tape.graphs import Builder
from tests.tape.kernels import Kernels

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in")

# Each is written for a module m, which is NumPy or mpmath.
CURVES = {
    "logistic": (lambda x, m: 1 / (1 + m.exp(x)), 400),
    "logistic, whose curvature alone underflows": (lambda x, m: 1 / (1 + m.exp(x)), 250),
    "planck": (lambda x, m: x**3 / m.expm1(x), 500),
    "planck in SI units": (lambda x, m: 1e-60 * x**3 / m.expm1(x), 220),
    "einstein's heat capacity": (lambda x, m: m.exp(300 / x) / (x * m.expm1(300 / x)) ** 2, 1),
    "soliton": (lambda x, m: m.cosh(x) ** -2, 300),
    "before a loop that clears the flags": (lambda x, m: m.tanh(1 / (1 + m.exp(x))), 400),
    "outlier in a mixture": (lambda x, m: m.log(m.exp(-x * x / 2) + m.exp(-((x - 0.1) ** 2) / 2)), 30),
    "hill": (lambda x, m: x**60 / (1e-180 + x**60), 1.01e-3),
    "negative power": (lambda x, m: (1e40 * x) ** -7, -2),
    "p-norm": (lambda x, m: (x**30 + 1e250) ** (1 / 30), 2e8),
    "small constants": (lambda x, m: m.exp(x) * 1e-200 * 1e-200, 600),
    "constants that cancel": (lambda x, m: m.sin(x) * 1e300 * 1e-200 * 1e-200, 1),
}


@pytest.mark.parametrize("copies", [1, 11])
@pytest.mark.parametrize(("curve", "at"), CURVES.values(), ids=CURVES)
def test_sweeps_and_kernels_agree_with_mpmath(curve, at, copies):
    with mp.workdps(40):
        _, slope, bend = map(float, mp.diffs(lambda x: curve(x, mp), mp.mpf(at), 2))
    x, identity = np.full(copies, float(at)), np.eye(copies)
    for derivative, expected in [
        (st.jacobian(lambda x: curve(x, np), format="dense", replay=True), slope * identity),
        (st.gradient(lambda x: curve(x, np).sum(), replay=True), slope),
        (st.hessian(lambda x: curve(x, np).sum(), format="dense", replay=True), bend * identity),
    ]:
        for _ in range(5):
            assert_allclose(derivative(x), expected, rtol=1e-9)
    assert st.hessian_sparsity(lambda x: curve(x, np).sum(), x, local=True).nnz == copies


def test_a_huge_seed_brings_back_a_slope_that_underflows():
    tape = st.trace(lambda x: x * 1e-200 * 1e-200, [1.0])
    assert_allclose([tape.jvp([1.0], [1e300]), tape.vjp([1.0], [1e300])], 1e-100)


def test_a_curve_has_leveled_off_at_infinity():
    assert st.hessian(lambda x: x[0] ** 2 + np.arctan(np.exp(x[0])))([800.0])[0, 0] == 2


@pytest.mark.parametrize("name", [name for name, rule in RULES.items() if rule.partials and name != "opaque"])
def test_wide_numbers_round_as_doubles_do(name):
    def derivatives(far):
        b = Builder([0.3, -0.6, 1.7, 2.0, 0.0, 0.9, far])
        results = b.times([[1, 2, 0], [0.5, 0, 3]], getattr(b, name)(b.x[:3], b.x[3:6] if is_binary else None))
        kernels = Kernels(b.finish(results, b.reciprocal(b.exp(b.x[6]))), orders=())
        return [found[:2, :6] for order in (1, 2) for found in kernels.swept(order, kernels.point())[1]]

    is_binary = RULES[name].arity == 2
    assert_allclose(derivatives(400), derivatives(1), rtol=1e-15 if name == "arcsinh" else 0)


@pytest.mark.parametrize(("count", "workers"), [(1, 1), (20, 1), (100_000, 3)])
def test_a_kernel_gives_up_only_where_a_huge_number_meets_an_underflow(count, workers):
    b = Builder(count)
    switch = b.tanh(b.multiply(b.x, b.number(1000.0)))
    total = b.sum(b.add(b.multiply(switch, b.exp(b.negative(b.square(b.x)))), b.reciprocal(b.cosh(b.x))))
    kernels = Kernels(b.finish(total), orders=[1], workers=workers)
    for last, is_taken in [(0.1, True), (30, True), (400, False), (30, True), (0.1, True), (400, False)]:
        point = kernels.point(np.append(np.full(count - 1, 0.1), last))
        found = kernels.compiled(1, point)
        assert (found is not None) == is_taken
        if is_taken:
            assert_allclose(found, kernels.program.vjp(point, np.ones((1, 1)))[1], rtol=1e-12)


def test_gamma_where_its_own_derivatives_overflow():
    f, x = lambda x: np.log(special.gamma(x)).sum(), np.array([3, 171.3, 171.6])
    assert_allclose(st.gradient(f)(x), special.digamma(x), 1e-12)
    assert_allclose(st.hessian(f)(x).diagonal(), special.polygamma(1, x), 1e-9)
