"""The gradients and Hessians of special functions of several arguments, against mpmath."""

import numpy as np
import pytest
from scipy import special as sc

import sparsetrace as st

mp = pytest.importorskip("mpmath")


def faddeeva(z):
    return mp.exp(-z * z) * mp.erfc(-1j * z)


def voigt(x, sigma, gamma):
    return faddeeva((x + 1j * gamma) / (sigma * mp.sqrt(2))).real / (sigma * mp.sqrt(2 * mp.pi))


def student(df, x):
    return 0.5 + x * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -x * x / df) / (mp.beta(df / 2, 0.5) * mp.sqrt(df))


def of_complex(ours, theirs, *points):
    return (
        (lambda a, b: (ours(a + 1j * b) * (1 + 2j)).real),
        (lambda a, b: (theirs(a + 1j * b) * (1 + 2j)).real),
        points,
    )


CASES = {
    "wofz": of_complex(sc.wofz, faddeeva, (0.3, 0.2), (7.9, 0.1), (3e3, 2), (9, -8.5), (-12, -0.3)),
    "digamma": of_complex(sc.digamma, mp.digamma, (0.3, 0.2), (-4.2, 0.7), (40, -3)),
    "gamma": of_complex(sc.gamma, mp.gamma, (1.3, -2.2)),
    "erf": of_complex(sc.erf, mp.erf, (0.4, 1.1)),
    "lambertw": of_complex(sc.lambertw, mp.lambertw, (-0.4, 0.6)),
    "kv": of_complex(lambda z: sc.kv(0.5, z), lambda z: mp.besselk(0.5, z), (2.0, 1.0)),
    "complex ive": of_complex(lambda z: sc.ive(1, z), lambda z: mp.besseli(1, z) * mp.exp(-abs(z.real)), (-2.0, 1.0)),
    "complex jve": of_complex(lambda z: sc.jve(1, z), lambda z: mp.besselj(1, z) * mp.exp(-abs(z.imag)), (2.0, 1.0)),
    "voigt": (sc.voigt_profile, voigt, [(0.3, 1, 0.5), (2, 1e-4, 0.3), (500, 1, 0.01), (14, 1, 0), (0, 1, 1)]),
    "gammainc": (
        sc.gammainc,
        lambda a, x: mp.gammainc(a, 0, x, regularized=True),
        [(0.05, 2.9), (1, 4.01), (3, 1e-5), (400, 402), (400, 404)],
    ),
    "gammaincc": (sc.gammaincc, lambda a, x: mp.gammainc(a, x, regularized=True), [(2.5, 90), (0.3, 0.2)]),
    "betainc": (
        sc.betainc,
        lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
        [(2, 3, 0.3), (0.1, 0.2, 0.9), (0.1, 300, 0.004), (200, 150, 0.57)],
    ),
    "stdtr": (sc.stdtr, student, [(3, 0), (4.5, -30), (2.2, 0.4), (300, 1.8)]),
    "binom": (sc.binom, mp.binomial, [(7.5, 2.2), (2, 3), (-1.5, 2), (400, 7)]),
    "poch": (sc.poch, mp.rf, [(2.5, 3.1), (-1, 2.5)]),
    "ellipkinc": (sc.ellipkinc, mp.ellipf, [(0.4, 0.3), (np.pi / 2, 0.9), (-7, -4), (1, 0), (0, 0.5)]),
    "ellipeinc": (sc.ellipeinc, mp.ellipe, [(0.4, 1), (np.pi / 2, 0.999), (9, 0.2)]),
    "sn": (lambda u, m: sc.ellipj(u, m)[0], lambda u, m: mp.ellipfun("sn", u, m=m), [(0.7, 0.3), (5, 0.8)]),
    "elliprd": (sc.elliprd, mp.elliprd, [(1, 2, 3), (1e-6, 2, 1e3)]),
    "elliprg": (sc.elliprg, mp.elliprg, [(2, 1, 3)]),
    "spherical_jn": (
        lambda x: sc.spherical_jn([0, 1], x).sum(),
        lambda x: mp.hyp0f1(1.5, -x * x / 4) + x / 3 * mp.hyp0f1(2.5, -x * x / 4),
        [(0,), (2.5,), (40,)],
    ),
    "legendre": (
        lambda x: sc.eval_legendre([0, 1, 2, 9, -3], x).sum(),
        lambda x: sum(mp.legendre(n, x) for n in (0, 1, 2, 9, 2)),
        [(0,), (1,), (-1,), (3,)],
    ),
    "chebyshev": (
        lambda x: sc.eval_chebyt([0, 1, 2, 6], x).sum() + sc.eval_chebyu([0, 1, 5], x).sum(),
        lambda x: sum(mp.chebyt(n, x) for n in (0, 1, 2, 6)) + sum(mp.chebyu(n, x) for n in (0, 1, 5)),
        [(0.1,), (1,), (-2,)],
    ),
    "fractional degree": (lambda x: sc.eval_legendre(0.4, x), lambda x: mp.legendre(0.4, x), [(0.3,)]),
}


@pytest.mark.parametrize("name", CASES)
def test_against_mpmath(name):
    ours, theirs, points = CASES[name]
    gradient, hessian = st.gradient(lambda x: ours(*x)), st.hessian(lambda x: ours(*x))
    for point in points:
        units, x = np.eye(len(point), dtype=int), np.array(point, float)
        with mp.workdps(40):
            first = [float(mp.re(mp.diff(theirs, point, i.tolist(), h=mp.mpf(1e-15)))) for i in units]
            second = [
                [float(mp.re(mp.diff(theirs, point, (i + j).tolist(), h=mp.mpf(1e-15)))) for i in units] for j in units
            ]
        for found, expected in (gradient(x), first), (hessian(x).toarray(), second):
            floor = 1e-10 * np.abs(expected).max() + 1e-14 * abs(ours(*x)) + 1e-29 * (not ours(*x))
            np.testing.assert_allclose(found, expected, 1e-8, floor, err_msg=f"at {point}")


def test_a_ufunc_without_a_rule_has_a_pattern_and_names_itself():
    def f(x):
        return np.r_[sc.itairy(x[:2])[0], sc.wright_bessel(1.0, x[2], x[3])]

    x = np.array([0.3, 0.5, 0.7, 0.9])
    for local in (False, True):
        assert st.jacobian_sparsity(f, x, local=local).toarray().tolist() == [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]]
    assert st.hessian_sparsity(lambda x: f(x).sum(), x).nnz == 6
    with pytest.raises(st.TracingError, match=r"scipy\.special\.(itairy|wright_bessel) has no rule for its deriv"):
        st.jacobian(f)(x)
    assert st.gradient(lambda x: (f(x), x[0] ** 2)[1])(x).tolist() == [0.6, 0, 0, 0]


def test_a_ufunc_of_integers_holds_at_the_point():
    jac = st.jacobian(lambda x: x * np.gcd(x.astype(int), 12), replay=True)
    assert [jac(np.array([x])).toarray().item() for x in (8.5, 8.6, 9.5)] == [4, 4, 3]


def test_a_model_that_has_left_its_domain_refuses():
    with pytest.raises(st.TracingError, match="elliprc has no rule for its derivatives at these values"):
        st.jacobian(lambda x: sc.elliprc(*x))(np.array([1.0, -2.0]))
    with pytest.raises(st.TracingError, match="lpmv has no rule for its derivatives at these values"):
        st.jacobian(lambda x: sc.lpmv(2, 3, x))(np.ones(1))
