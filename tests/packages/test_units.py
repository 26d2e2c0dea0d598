"""Quantities keep their units, whether they wrap an array or are one."""

from types import SimpleNamespace

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import assert_traces, rows

X = np.array([1.1, 2.3, 0.7, 1.9])


@pytest.fixture(scope="module", params=["pint", "quantities", "astropy.units"])
def units(request):
    package = pytest.importorskip(request.param)
    if request.param == "quantities":
        return SimpleNamespace(m=package.m, km=package.km, s=package.s, number=lambda q, to: q.rescale(to).magnitude)
    if request.param == "astropy.units":
        return SimpleNamespace(m=package.m, km=package.km, s=package.s, number=lambda q, to: q.to_value(to))
    registry = package.UnitRegistry(["m = [length]", "s = [time]", "km = 1000 * m"])
    return SimpleNamespace(m=registry.m, km=registry.km, s=registry.s, number=lambda q, to: q.m_as(to))


def test_a_residual(units):
    def residual(x):
        speed = np.diff(x * units.km) / (2 * units.s)
        return units.number(speed**2 - x[0] * units.m * (x[1:] * units.km) / units.s**2, units.m**2 / units.s**2)

    assert_traces(residual, X)
    assert rows(st.jacobian_sparsity(residual, X)) == "1100 1110 1011"


def test_a_work_array_converts_what_is_written_to_it(units):
    def f(x):
        lengths = np.zeros(4) * units.m
        lengths[1:] = x[1:] * units.km
        lengths[0] = np.sqrt((x * x * units.m**2).sum())
        lengths += x * units.m
        return units.number(lengths, units.km)

    assert_traces(f, X)


def test_a_mismatch_is_the_packages_own_error(units):
    def f(x):
        return x * units.m + x * units.s

    with pytest.raises((TypeError, ValueError)) as plain:
        f(X)
    with pytest.raises(plain.type):
        st.jacobian(f)(X)
