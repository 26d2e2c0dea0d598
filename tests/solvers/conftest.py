"""Small models would never be replayed, so most tests make tracing free. An unexpected warning is a failure."""

import warnings

import pytest

from sparsetrace.solvers import costs, model, replay


@pytest.fixture(autouse=True)
def _strict():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "sparsetrace's")
        yield


@pytest.fixture
def eager(monkeypatch):
    """Replay starts at the first look, and is kept however the times compare."""
    monkeypatch.setattr(costs, "FASTEST_REPLAY", 0)
    monkeypatch.setattr(costs, "FASTEST_DERIVATIVE", 0)
    monkeypatch.setattr(costs, "FOR_FREE", 1e3)
    monkeypatch.setattr(costs.Rival, "seconds", lambda rival, call: 1e3)
    monkeypatch.setattr(model.Model, "_allowance", lambda model: 1e3)
    monkeypatch.setattr(replay.Trust, "watch_seconds", 0)
    monkeypatch.setattr(model, "_SLOW_CHECKS", -1)
