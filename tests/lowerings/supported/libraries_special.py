"""Rows for ``scipy.special``."""

import math

import numpy as np
from scipy import special as sc

from tests.lowerings.supported.reaching import CANCELS
from tests.lowerings.supported.reaching import LibraryRow as Row

ANYWHERE = """
    erf erfc expit exp2 expm1 erfcx erfi dawsn ndtr log_ndtr log_expit exp10 cosm1 exprel rgamma wrightomega
    j0 j1 i0 i1 i0e i1e
"""
BETWEEN_0_AND_1 = """
    cbrt log1p gamma gammaln loggamma digamma erfinv erfcinv ndtri logit entr exp1 expi ellipk ellipe
    y0 y1 k0 k1 k0e k1e
"""
WITH_PARAMETERS = {
    **dict.fromkeys(["jv", "yv", "iv", "kv", "gammainc", "gammaincc", "stdtr"], (1.5,)),
    "polygamma": (1,),
    "betainc": (2.5, 1.5),
    "hyp1f1": (0.5, 1.5),
    "hyp2f1": (0.5, 1.2, 2.5),
}
ENDLESS = "SciPy's own series takes for ever on a huge argument"
OF_TWO = "xlogy xlog1py rel_entr kl_div pseudo_huber beta betaln boxcox boxcox1p"
FRACTIONS = np.array([0.31, 0.42, 0.66, 0.58])


def of_array_and_list(name):
    return lambda x: (getattr(sc, name)(x[1:]), getattr(sc, name)([x[0]]))


# The leading arguments of functions that test_special_families.py takes through their ranges.
FAMILIES = {
    **dict.fromkeys("airy fresnel sici shichi spence ber bei ker kei berp beip kerp keip ellipkm1".split(), ()),
    **dict.fromkeys("sindg cosdg tandg cotdg gammasgn".split(), ()),
    **dict.fromkeys("legendre chebyt chebyu chebyc chebys laguerre hermite hermitenorm".split(), (3,)),
    **dict.fromkeys("sh_legendre sh_chebyt sh_chebyu kn yn expn chdtr chdtrc chdtri pdtr pdtrc zeta".split(), (3,)),
    **dict.fromkeys("spherical_jn spherical_yn spherical_in spherical_kn".split(), (2,)),
    **dict.fromkeys("ive kve jve yve hankel1 hankel2 hankel1e hankel2e struve modstruve pbdv hyp0f1".split(), (1.5,)),
    **dict.fromkeys("owens_t binom poch ellipkinc ellipeinc ellipj elliprc agm powm1".split(), (1.2,)),
    **dict.fromkeys("gammaincinv gammainccinv stdtrit inv_boxcox inv_boxcox1p".split(), (2.5,)),
    **dict.fromkeys("gegenbauer genlaguerre hyperu elliprf elliprd elliprg gdtr gdtrc fdtr fdtrc".split(), (3, 1.5)),
    **dict.fromkeys("betaincc betaincinv betainccinv lpmv bdtr bdtrc".split(), (2, 4)),
    **dict.fromkeys("jacobi sh_jacobi".split(), (3, 2.5, 1.5)),
}


def of_families(x):
    at = 0.5 + np.tanh(x[0]) / 4
    functions = {name: getattr(sc, f"eval_{name}", None) or getattr(sc, name) for name in FAMILIES}
    newer = [sc.legendre_p_all(2, at), sc.sph_harm_y(2, 1, at, 3 * at)] if hasattr(sc, "sph_harm_y") else []
    return [functions[name](*leading, at) for name, leading in FAMILIES.items()], sc.ndtri_exp(-at), newer


def fractions(name, f, **options):
    return Row(f"special.{name}", f, FRACTIONS, spread=0.2, **options)


ROWS = [
    *(Row(f"special.{name}", of_array_and_list(name), [0.8, -0.4, 1.3], spread=1) for name in ANYWHERE.split()),
    *(fractions(name, of_array_and_list(name)) for name in BETWEEN_0_AND_1.split()),
    *(
        fractions(n, lambda x, n=n: getattr(sc, n)(*WITH_PARAMETERS[n], x), tame=ENDLESS * n.startswith("hyp"))
        for n in WITH_PARAMETERS
    ),
    *(fractions(name, lambda x, name=name: getattr(sc, name)(x[:2], x[2:])) for name in OF_TWO.split()),
    fractions("lambertw", lambda x: (sc.lambertw(x).real, sc.lambertw(-x[0] / 3, -1).real, sc.lambertw(-x[1] - 1))),
    fractions("of scalars", lambda x: (math.gamma(x[0]), math.lgamma(x[1]), sc.j0(x[2]), sc.jv([0, 1], x[3]))),
    Row("special.wofz", lambda x: (sc.wofz(x[0] + 1j * x[1]), sc.wofz(x[2:4]), sc.wofz(9 + x[4] + 2j)), spread=0.5),
    fractions("voigt_profile", lambda x: (sc.voigt_profile(*x[:3]), sc.voigt_profile(x[3], [0.0, 0.01], x[0]))),
    Row("special families", of_families, [0.3], brief=True),
    Row("special.huber", lambda x: sc.huber(0.7, x)),
    Row("special.xlogy at zero", lambda x: sc.xlogy(np.array([0.0, 2.0]), np.array([0.0, x[0] ** 2])), spread=0.3),
    Row(
        "special.logsumexp",
        lambda x: (sc.logsumexp(x.reshape(2, 3), 1), sc.logsumexp(x[:3] + 800, keepdims=True) - 800),
        loose_hessian=CANCELS,
    ),
    Row("special.logsumexp weights", lambda x: sc.logsumexp(x[:3], b=np.array([-1.0, 0, -2]), return_sign=True)),
    Row("special.softmax", lambda x: (sc.softmax(x.reshape(2, 3), axis=1), sc.log_softmax(x.reshape(2, 3), axis=0))),
]
