"""Special functions and their two derivatives, against mpmath, from their edges to their far tails."""

from functools import partial

import mpmath as mp
import numpy as np
import pytest
from scipy import special as sc

from sparsetrace.derivatives import trace
from sparsetrace.lowerings.scipy.special_slopes import DERIVATIVES
from tests.draws import DRAWS

SMALL, LARGE = [1e-30, 1e-9, 1e-3], [1e4, 1e8, 1e20]
FRACTIONS = [*SMALL, 0.3, 0.5, 0.9, 1 - 1e-6]
MODERATE = [*SMALL, 0.3, 1.0, 2.0, 7.5, 8.5, 24.0, 26.0, 160.5]
POSITIVE = MODERATE + LARGE
PAIRS = [(0.5, 1.5), (-2, 3), (-1, -1.5)]


def both_signs(points):
    return [0.0, *points, *(-point for point in points)]


def ndtri(p):
    return mp.sqrt(2) * mp.erfinv(2 * p - 1)


def of_order(bessel, order, x):
    """mpmath takes long over Y and K of a whole order."""
    return bessel(order + (mp.mpf(1e-20) if bessel in (mp.bessely, mp.besselk) else 0), x)


def scaled(bessel, order, sign):
    return lambda x: of_order(bessel, order, x) * mp.exp(sign * abs(x))


def regularized_beta(a, b, x):
    return x**a * mp.hyp2f1(a, 1 - b, a + 1, x) / a / mp.beta(a, b)


def student(df, x):
    if abs(x) < 1:
        return 0.5 + x * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -x * x / df) / mp.sqrt(df) / mp.beta(df / 2, 0.5)
    tail = regularized_beta(df / 2, mp.mpf(0.5), df / (df + x * x)) / 2
    return tail if x < 0 else 1 - tail


def box_cox(x, power):
    return mp.expm1(power * mp.log(x)) / power if power else mp.log(x)


# The name, mpmath's function, the points, and the arguments, with ... for the one that varies.
CASES = [
    *((name, getattr(mp, name), both_signs(MODERATE[:-1]), (...,)) for name in ("erf", "erfc", "erfi", "expm1")),
    ("erfcx", lambda x: mp.exp(x * x) * mp.erfc(x), [0.0, -1.0, -24.0, *POSITIVE], (...,)),
    ("dawsn", lambda x: mp.sqrt(mp.pi) / 2 * mp.exp(-x * x) * mp.erfi(x), both_signs(POSITIVE), (...,)),
    ("ndtr", mp.ncdf, both_signs(MODERATE[:-3]), (...,)),
    ("log_ndtr", lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)), both_signs(POSITIVE), (...,)),
    ("erfinv", mp.erfinv, both_signs(FRACTIONS), (...,)),
    ("erfcinv", lambda x: mp.erfinv(1 - x), [*FRACTIONS, 1.0, 1.9], (...,)),
    ("ndtri", ndtri, FRACTIONS, (...,)),
    ("expit", lambda x: 1 / (1 + mp.exp(-x)), both_signs(MODERATE), (...,)),
    ("log_expit", lambda x: -mp.log1p(mp.exp(-x)), both_signs(MODERATE), (...,)),
    ("logit", lambda x: mp.log(x / (1 - x)), FRACTIONS, (...,)),
    ("exprel", lambda x: mp.hyp1f1(1, 2, x), [*both_signs(MODERATE), 705.0, -1e4, -1e20], (...,)),
    ("exp10", lambda x: 10**x, both_signs(MODERATE), (...,)),
    ("cosm1", lambda x: mp.cos(x) - 1, both_signs(MODERATE), (...,)),
    ("entr", lambda x: -x * mp.log(x), POSITIVE, (...,)),
    ("gamma", mp.gamma, [*MODERATE, -0.5, -1e-9, -20.3], (...,)),
    ("rgamma", mp.rgamma, [*both_signs(MODERATE), -100.0], (...,)),
    ("gammaln", lambda x: mp.re(mp.loggamma(x)), [*POSITIVE, -0.5, -20.3, -1e4 - 0.5], (...,)),
    ("loggamma", mp.loggamma, POSITIVE, (...,)),
    ("digamma", mp.digamma, [*POSITIVE, -0.5, -20.3], (...,)),
    ("polygamma", mp.polygamma, [*POSITIVE, -0.3], (2, ...)),
    ("exp1", mp.e1, MODERATE, (...,)),
    ("expi", mp.ei, both_signs(MODERATE)[1:], (...,)),
    ("wrightomega", lambda x: mp.lambertw(mp.exp(x)), [*both_signs(MODERATE), *LARGE], (...,)),
    ("lambertw", mp.lambertw, [0.0, -0.36, -1e-9, *POSITIVE], (...,)),
    *((name, getattr(mp, name), [0.0, *FRACTIONS, -1.0, -1e4, -1e8], (...,)) for name in ("ellipk", "ellipe")),
    *(("hyp1f1", partial(mp.hyp1f1, zeroprec=999), both_signs(MODERATE), (a, b, ...)) for a, b in PAIRS),
    *(("hyp2f1", mp.hyp2f1, [0.0, *FRACTIONS, -5.0, -1e4], (a, 1.2, 2.5, ...)) for a in (0.5, -1)),
    *(
        (f"{letter}{n}", lambda x, bessel=bessel, n=n: of_order(bessel, n, x), points, (...,))
        for n in (0, 1)
        for letter, bessel, points in [
            ("j", mp.besselj, both_signs([*MODERATE, 1e4])),
            ("y", mp.bessely, [1e-9, 0.3, 26.0, 1e4]),
            ("i", mp.besseli, both_signs([*MODERATE, 705.0])),
            ("k", mp.besselk, [1e-9, 0.3, 26.0]),
        ]
    ),
    *((f"i{n}e", scaled(mp.besseli, n, -1), both_signs(POSITIVE[1:])[1:], (...,)) for n in (0, 1)),
    *((f"k{n}e", scaled(mp.besselk, n, 1), [1e-9, 0.3, 24.0, 26.0, *LARGE], (...,)) for n in (0, 1)),
    ("ive", lambda v, x: scaled(mp.besseli, v, -1)(x), [0.3, 80.0, 83.0, 1e5], (7.5, ...)),
    ("kve", lambda v, x: scaled(mp.besselk, v, 1)(x), [0.3, 26.0, 1e5], (0.3, ...)),
    *((f"{letter}v", getattr(mp, f"bessel{letter}"), MODERATE, (v, ...)) for letter in "jyik" for v in (0.3, 2.5)),
    *((f"{letter}v", getattr(mp, f"bessel{letter}"), [0.0, -1.0], (v, ...)) for letter in "ji" for v in (1, 2, 3)),
    *(
        (f"{letter}ve", lambda v, x, f=f, sign=sign: scaled(f, v, sign)(x), MODERATE, (0.3, ...))
        for letter, f, sign in [("j", mp.besselj, 0), ("y", mp.bessely, 0), ("i", mp.besseli, -1), ("k", mp.besselk, 1)]
    ),
    *(("gammainc", lambda a, x: mp.gammainc(a, 0, x) / mp.gamma(a), MODERATE[:-1], (a, ...)) for a in (0.4, 1, 2, 30)),
    *(("gammaincc", lambda a, x: mp.gammainc(a, x) / mp.gamma(a), MODERATE[2:], (a, ...)) for a in (0.4, 2.5)),
    *(("betainc", regularized_beta, FRACTIONS, (a, b, ...)) for a, b in [(0.5, 0.7), (2.5, 1.2), (8.0, 3.0)]),
    *(("betainc", regularized_beta, [0.0, 1.0], (a, b, ...)) for a in (1, 2, 3) for b in (1, 2, 3)),
    *(("stdtr", student, both_signs(POSITIVE[:-1]), (df, ...)) for df in (1.0, 4.5)),
    *((name, f, POSITIVE[:-1], args) for args in [(..., 2.5), (1e6, ...)] for name, f in [
        ("xlogy", lambda x, y: x * mp.log(y)),
        ("xlog1py", lambda x, y: x * mp.log1p(y)),
        ("rel_entr", lambda x, y: x * mp.log(x / y)),
        ("kl_div", lambda x, y: x * mp.log(x / y) - x + y),
    ]),
    ("beta", mp.beta, [*MODERATE, 1e4, -0.3, -1.7], (..., 2.5)),
    *(("betaln", lambda a, b: mp.log(mp.beta(a, b)), [*MODERATE, 1e4], (a, ...)) for a in (2.5, 1e6)),
    ("pseudo_huber", lambda d, r: d * d * (mp.hypot(1, r / d) - 1), both_signs(POSITIVE), (0.7, ...)),
    *(("boxcox", box_cox, POSITIVE, (..., power)) for power in (0, 1e-9, 0.5, -2)),
    *(("boxcox", box_cox, both_signs(MODERATE[:-1]), (x, ...)) for x in (1e-9, 1.0, 3.0)),
    *(("boxcox", lambda x, power: (x**power - 1) / power, [0.0], (..., power)) for power in (1, 2, 3)),
    ("boxcox1p", lambda x, power: box_cox(1 + x, power), [0.0, -0.999, *POSITIVE], (..., 0.3)),
]  # fmt: skip


def with_draws(points):
    """In a long run, also points between neighbors of one sign, evenly in the logarithm."""
    rng, ends = np.random.default_rng(0), np.sort(points)
    gaps = np.flatnonzero(ends[:-1] * ends[1:] > 0)
    chosen = rng.choice(gaps, DRAWS // 5) if len(gaps) else []
    return [*points, *(ends[k] * (ends[k + 1] / ends[k]) ** rng.random() for k in chosen)]


def derivatives(f, x):
    """Up to the third, by differences with digits to spare. The step is relative, since poles may be near."""
    with mp.workdps(140):
        x = mp.mpf(x)
        step = min(abs(x) or 1, 1) * mp.mpf(10) ** -20
        below, value, above, further = (mp.re(f(x + k * step)) for k in range(-1, 3))
        changes = [value, (above - below) / 2, above - 2 * value + below, further - 3 * (above - value) - below]
        return np.array([float(change / step**order) for order, change in enumerate(changes)])


@pytest.mark.parametrize(("name", "oracle", "points", "args"), CASES, ids=[case[0] for case in CASES])
def test_against_mpmath(name, oracle, points, args):
    def filled(x, number):
        return [x if arg is ... else number(arg) for arg in args]

    points = np.array(with_draws(points))
    with np.errstate(all="ignore"):
        tape, ones = (
            trace(lambda x: getattr(sc, name)(*filled(x, float)).real, points, local=True),
            np.ones(len(points)),
        )
        found = np.column_stack([tape.jvp(points, ones), tape.hvp(points, ones, ones)])
    exact = np.array([derivatives(lambda x: oracle(*filled(x, mp.mpmathify)), x) for x in points])
    # The allowance is for a change of x by some ulps, and near zero for a sum of terms that are not small.
    allowed = 1e-9 * abs(exact[:, 1:3]) + 1e-14 * abs(points[:, None] * exact[:, 2:]) + 1e-300
    allowed += 1e-95 * abs(exact[:, :1])  # the differences' own digits
    allowed += 1e-14 * (abs(points) < 2)[:, None] * np.minimum(1, abs(exact).max(axis=1, keepdims=True) + 1e-20)
    wrong = np.argwhere(~(abs(found - exact[:, 1:3]) <= allowed))
    assert not len(wrong), [
        f"{args} {points[k]}, order {n + 1}: {found[k, n]}, not {exact[k, n + 1]}" for k, n in wrong
    ]


def test_every_function_with_its_own_derivatives_has_a_case():
    assert DERIVATIVES.keys() <= {case[0] for case in CASES}
