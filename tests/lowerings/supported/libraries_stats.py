"""Rows for ``scipy.stats``."""

from itertools import product

import numpy as np
from scipy import stats

from tests.lowerings.supported.reaching import CANCELS
from tests.lowerings.supported.reaching import LibraryRow as Row

CONTINUOUS = {
    **dict.fromkeys("norm logistic cauchy laplace uniform expon halfnorm gumbel_r".split(), ()),
    **dict.fromkeys("t lognorm weibull_min gamma chi2 invgamma".split(), (2.6,)),
    **dict.fromkeys(["genextreme", "genpareto"], (0.3,)),
    "beta": (2.6, 1.7),
    "truncnorm": (-0.6, 1.7),
}
DISCRETE = {"poisson": (), "bernoulli": (), "binom": (4,), "nbinom": (2.5,)}
TAILS = "cdf", "logcdf", "sf", "logsf"
WITH_PPF = "norm logistic uniform expon lognorm".split()


def continuous(name):
    distribution, shapes = getattr(stats, name), CONTINUOUS[name]

    def f(x):
        tails = [getattr(distribution, method)(x[0], *shapes, x[1], scale=x[2]) for method in TAILS]
        traced_shapes = [shape * x[3] for shape in shapes]
        return tails, distribution.pdf(x[:1], *traced_shapes), distribution.logpdf(0.9, *traced_shapes, x[1], x[2])

    return Row(
        f"stats.{name}", f, [0.7, 0.2, 1.3, 0.9], spread=0.1, loose=CANCELS, brief=name in ("truncnorm", "genextreme")
    )


def discrete(name):
    distribution, shapes = getattr(stats, name), DISCRETE[name]

    def f(x):
        tails = [getattr(distribution, method)(0.5, *shapes, x[0]) for method in TAILS]
        return tails, distribution.pmf([-1, 0, 0.5, 1, 5], *shapes, x[1]), distribution.logpmf([0, 1], *shapes, x)

    return Row(f"stats.{name}", f, [0.3, 0.6], spread=0.1, loose_hessian=CANCELS)


def quantiles(x):
    methods = product(WITH_PPF, ("ppf", "isf"))
    return [getattr(getattr(stats, name), method)(x[0], *CONTINUOUS[name], x[1], x[2]) for name, method in methods]


def frozen(x):
    return stats.norm(x[0], np.exp(x[1])).logpdf([0.1, 0.4]), stats.t(4).cdf(x=x[2]), stats.poisson(x[2]).pmf(k=2)


ROWS = [
    *map(continuous, CONTINUOUS),
    *map(discrete, DISCRETE),
    Row("stats quantiles", quantiles, [0.3, -0.4, 1.2], spread=0.1),
    Row("stats frozen", frozen, [0.3, -0.4, 1.2], spread=0.5),
]
