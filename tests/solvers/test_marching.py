"""A model that needs a new tape for each interval of time."""

import numpy as np
import scipy.integrate

from sparsetrace import solvers
from sparsetrace.solvers import model, replay

TIMES = np.linspace(0, 5, 20)


def forced(t, y):
    return np.array([np.interp(t, TIMES, np.cos(TIMES)) - 50 * y[0], y[0] - y[1] ** 3])


def test_replay_ends_once_fresh_tapes_have_cost_more_than_it_saved(eager, monkeypatch):
    withdrawals, withdraw = [], replay.Trust.withdraw
    monkeypatch.setattr(replay.Trust, "withdraw", lambda trust: withdrawals.append(trust) or withdraw(trust))
    expected = scipy.integrate.solve_ivp(forced, (0, 5), [1.0, 1.0], "BDF", rtol=1e-6, atol=1e-9).y[:, -1]
    for calls_at_risk, ends in (np.inf, False), (-np.inf, True):
        monkeypatch.setattr(model, "_CALLS_AT_RISK", calls_at_risk)
        found = solvers.solve_ivp(forced, (0, 5), [1.0, 1.0], "BDF", rtol=1e-6, atol=1e-9).y[:, -1]
        np.testing.assert_allclose(found, expected, rtol=1e-3)
        assert bool(withdrawals) == ends
