"""The Faddeeva function, and the Voigt profile."""

from math import pi, sqrt
from typing import Any

import numpy as np
from scipy import special as sc

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.expansions import each_of, expansion
from sparsetrace.lowerings.common.joins import opaque, present
from sparsetrace.lowerings.common.taylor import with_value
from sparsetrace.lowerings.numpy.ufuncs import elementwise

_TAIL = 8.0  # from where the asymptotic series is exact to rounding, and the recurrence cancels
_POWERS = 2.0 * np.arange(24) + 1
_SERIES = np.cumprod(np.append(1, _POWERS[:-1] / 2))


def _derivative(z: np.ndarray, order: int) -> Any:
    w = sc.wofz(z)
    if not order:
        return w
    slope = 2j / sqrt(pi) - 2 * z * w
    near = slope if order == 1 else -2 * (w + z * slope)
    series = np.polyval((_SERIES * sc.poch(_POWERS, order))[::-1], (1 / z) ** 2) * (-1 / z) ** order / z
    # The series lacks the Gaussian, which counts once on the real axis and twice below it.
    gaussian = np.exp(-z * z) * (-2 * z if order == 1 else 4 * z * z - 2) * np.where(z.imag < -1, 2, 1)
    far = 1j / sqrt(pi) * series + np.where((z.imag < 1) & ((z * z).real < 750), gaussian, 0)
    return np.where(abs(z) > _TAIL, far, near)


@elementwise(sc.wofz)
def wofz(trace: Trace, z: Any) -> TracerArray:
    return expansion(trace, trace.lift(z, "c"), _derivative)


@elementwise(sc.voigt_profile)
def voigt_profile(trace: Trace, *operands: TracerArray) -> Any:
    x, sigma, gamma = np.broadcast_arrays(*operands)
    here = [present(trace, operand, fill=1) for operand in (x, sigma, gamma)]
    value = sc.voigt_profile(*here)
    if not trace.order:
        return opaque(trace, each_of(trace, operands), value)
    model, zeta = trace.lift(np.zeros(x.shape)), np.asarray(x + 1j * gamma)
    # Where the profile is nearly Lorentzian, a series in the width stands in for quotients by it, which would cancel.
    narrow = (here[2] > abs(here[1])) & (np.hypot(here[0], here[2]) > _TAIL * sqrt(2) * abs(here[1])) | (here[1] == 0)
    inverse, width = 1 / zeta[narrow], sqrt(2) * sigma[~narrow]
    model[narrow] = -(np.polyval(_SERIES[::-1], 2 * np.square(sigma[narrow] * inverse)) * inverse).imag / pi
    model[~narrow] = wofz(trace, zeta[~narrow] / width).real / (width * sqrt(pi))
    return with_value(trace, model, value)
