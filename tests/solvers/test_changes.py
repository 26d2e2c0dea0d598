"""What a callback or an event changes counts from the very next call, as it does under SciPy."""

import dataclasses
import enum
import types
from typing import NamedTuple

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from sparsetrace import solvers
from tests.solvers.ring import SPAN, STEPS, Y0, Plant, ring
from tests.solvers.watching import calls_of

RATE = 1.0


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float = 1.0


def a_global(monkeypatch):
    monkeypatch.setitem(globals(), "RATE", 1.0)
    return (lambda t, y: ring(y, RATE)), (), lambda rate: globals().update(RATE=rate)


def a_closure(_):
    rate = 1.0

    def change(new):
        nonlocal rate
        rate = new

    return (lambda t, y: ring(y, rate)), (), change


def an_attribute(_):
    plant = Plant()
    return plant, (), lambda rate: setattr(plant, "rate", rate)


def a_new_attribute(_):
    plant = Plant()
    return plant.__call__, (), lambda rate: setattr(plant, "gain", rate)


def a_class_attribute(monkeypatch):
    monkeypatch.setattr(Plant, "gain", 1.0)
    return Plant(), (), lambda rate: setattr(Plant, "gain", rate)


def a_slot(_):
    plant = Slotted()
    return (lambda t, y, p: ring(y, p.rate)), (plant,), lambda rate: setattr(plant, "rate", rate)


def an_array_argument(_):
    rates = np.ones(3)
    return (lambda t, y, rates: ring(y, rates)), (rates,), rates.fill


def a_read_only_view(_):
    rates = np.ones(1)
    view = np.broadcast_to(rates, 3)
    return (lambda t, y: ring(y, view)), (), rates.fill


def a_nested_dict(_):
    settings = {"rates": [types.SimpleNamespace(k=1.0)]}
    change = lambda rate: setattr(settings["rates"][0], "k", rate)
    return (lambda t, y, s: ring(y, s["rates"][0].k)), (settings,), change


def a_sparse_matrix(_):
    matrix = sp.eye_array(3, format="csr")
    return (lambda t, y: ring(matrix @ y, 1)), (), matrix.data.fill


def a_spline(_):
    spline = CubicSpline([0, 1], [1, 1])
    return (lambda t, y: ring(y, spline(0.5))), (), spline.c[-1].fill


def a_helper_on_a_later_branch(_):
    rates = [1.0]

    def late(y):
        return ring(y, rates[0])

    return (lambda t, y: late(y) if t > 1 else ring(y, 1)), (), lambda rate: rates.__setitem__(0, rate)


class Limits(NamedTuple):
    low: float
    rates: np.ndarray


class Mode(enum.Enum):
    ON = 1


def a_named_tuple(_):
    limits = Limits(0.0, np.ones(3))
    f = lambda t, y, p: ring(y, Limits(p.low, p.rates).rates * Mode.ON.value)
    return f, (limits,), limits.rates.fill


def a_new_class_attribute(_):
    class Settings:
        pass

    return (lambda t, y: ring(y, getattr(Settings, "rate", 1.0))), (), lambda rate: setattr(Settings, "rate", rate)


class Reversed(Plant):
    gain = -2.0


def a_new_class(_):
    plant = Plant()
    return plant, (), lambda rate: setattr(plant, "__class__", Plant if rate > 0 else Reversed)


def a_new_dict_of_attributes(_):
    plant = Plant()
    return plant, (), lambda rate: setattr(plant, "__dict__", {"rate": rate})


def a_default(_):
    def f(t, y, rate=1.0):
        return ring(y, rate)

    return f, (), lambda rate: setattr(f, "__defaults__", (rate,))


def a_view_of_a_dict(_):
    view = types.MappingProxyType(settings := {"rate": 1.0})
    return (lambda t, y: ring(y, view["rate"])), (), lambda rate: settings.update(rate=rate)


def a_record(_):
    table = np.ones(1, [("rate", float)])
    return (lambda t, y, row: ring(y, row["rate"])), (table[0],), table["rate"].fill


def a_ufunc_of_the_users(_):
    rates = np.ones(1)
    look_up = np.frompyfunc(lambda k: rates[k], 1, 1)
    return (lambda t, y: ring(y, look_up(0))), (), rates.fill


CHANGES = [
    a_new_class_attribute,
    a_new_class,
    a_new_dict_of_attributes,
    a_default,
    a_view_of_a_dict,
    a_record,
    a_ufunc_of_the_users,
    a_named_tuple,
    a_global,
    a_closure,
    an_attribute,
    a_new_attribute,
    a_class_attribute,
    a_slot,
    an_array_argument,
    a_read_only_view,
    a_nested_dict,
    a_sparse_matrix,
    a_spline,
    a_helper_on_a_later_branch,
]


@pytest.mark.parametrize("make", CHANGES)
def test_what_an_event_changes_for_a_moment_is_seen_at_once(make, monkeypatch, eager):
    def solve(module):
        f, args, change = make(monkeypatch)

        def event(t, y, *args):
            if 3 < t < 3.6:
                change(-2.0 if t < 3.15 else 1.0)
            return 1

        with calls_of(ring) as plain:
            return module.solve_ivp(f, SPAN, Y0, args=args, events=event, **STEPS), len(plain)

    (ours, plain_calls), (theirs, _) = solve(solvers), solve(scipy.integrate)
    assert_allclose(ours.y, theirs.y, rtol=1e-9, atol=1e-12)
    assert plain_calls < ours.nfev * 0.75


@pytest.mark.parametrize("method", ["BFGS", "trust-exact"])
def test_a_callback_that_moves_the_target(method, eager):
    target = np.zeros(3)

    def move(x):
        target[:] = np.minimum(target + 0.25, 2)

    result = solvers.minimize(lambda x: np.sum((x - target) ** 4), Y0 + 30, method=method, callback=move, tol=1e-9)
    assert_allclose(result.x, 2, atol=1e-2)
