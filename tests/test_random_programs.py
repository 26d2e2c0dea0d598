"""A quick run of random programs, which shrinks any that fails. ``make fuzz`` is the long one."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies

import sparsetrace as st
from tests.fuzz.__main__ import run
from tests.fuzz.mutants import MUTANTS
from tests.fuzz.oracle import Neighborhood, Oracle
from tests.fuzz.programs import TOPICS, draw_program, numbered_program
from tests.fuzz.properties import Trial, check


@strategies.composite
def programs(draw, topic=None):
    return draw_program(lambda n: draw(strategies.integers(0, n - 1)), topic)


def assert_holds(program, examine):
    assert not any(verdict.startswith("refused") for verdict in check(program, examine))


@pytest.mark.parametrize("topic", TOPICS)
@settings(max_examples=6)
@given(data=strategies.data())
def test_patterns_cover_the_derivatives_and_local_is_within_global(topic, data):
    assert_holds(data.draw(programs(topic)), Trial.check_patterns)


@settings(max_examples=15)
@given(programs())
def test_every_method_gives_the_same_pattern(program):
    assert_holds(program, Trial.check_methods)


@settings(max_examples=30)
@given(programs())
def test_values_and_derivatives_are_numpys(program):
    assert_holds(program, Trial.check_numbers)


def test_the_long_run_begins_well_and_is_not_vacuous():
    counts = run(range(280))
    assert not counts["failed"] and counts["checked"] >= 275
    for name in ("global Jacobian", "local Jacobian", "global Hessian", "local Hessian"):
        assert counts[f"{name}s neither empty nor full, where f is seen to move"] > 0.4 * counts[f"{name}s"] > 0
    assert sum(count for what, count in counts.items() if what.startswith("nonzero")) >= 5
    for kind in "ordinary points", "kinks":
        assert counts[f"kernel runs equal to the sweeps at {kind}"] > 30
    assert counts["kernel runs left to the sweeps at points with infinities"] > 10


@pytest.mark.parametrize("hessian", [False, True])
def test_the_oracle_notices_an_entry_taken_out(hessian):
    noticed = Counter()

    def take_one_out(trial):
        pattern = trial.detect(hessian, local=True)
        if pattern.any():
            entry = tuple(trial.rng.choice(np.argwhere(np.triu(pattern) if hessian else pattern)))
            pattern[entry] = False
            near = Neighborhood(trial.oracle, trial.x, trial.rng)
            noticed[entry == (near.missing_from_hessian if hessian else near.missing_from_jacobian)(pattern)] += 1

    for seed in range(60):
        check(numbered_program(seed), take_one_out)
    # Some entries are structural, as in x - x, and some points are kinks.
    assert noticed[True] > 0.7 * noticed.total() > 15


def test_the_oracle_is_sharp_and_has_no_opinion_at_a_kink():
    oracle, x, direction = Oracle(np.exp, 2), np.array([0.0, 1.0]), np.ones(2)
    for slope, curvature in (oracle.along(x, direction), oracle.along_by_complex_step(x, direction)):
        assert (abs(slope.value - np.exp(x)) <= slope.error + 1e-15).all() and slope.error.max() < 1e-10
        assert (abs(curvature.value - np.exp(x)) <= curvature.error).all() and curvature.error.max() < 1e-7
    kinked = Oracle(abs, 2)
    assert np.isinf(kinked.along(x, direction)[0].error).tolist() == [True, False]
    np.testing.assert_allclose(kinked.leaving(x, -direction).value, [1, -1])


def test_a_printed_program_can_be_pasted():
    program, pasted = numbered_program(5), {}
    exec(repr(program), pasted)
    np.testing.assert_equal(pasted["f"](pasted["x"]), program.f(program.x.copy()))


@pytest.mark.parametrize("mutant", MUTANTS, ids=lambda mutant: mutant.name)
def test_each_deliberate_fault_still_has_its_place(mutant):
    source = (Path(st.__file__).parent / mutant.file).read_text()
    assert mutant.old in source.partition(mutant.anchor)[2]


def test_the_oracle_takes_no_three_way_tie_for_a_mixed_derivative():
    oracle = Oracle(lambda x: np.sort(x * x), 3)
    for seed in range(5):
        near = Neighborhood(oracle, np.ones(3), np.random.default_rng(seed))
        assert near.missing_from_hessian(np.eye(3, dtype=bool)) is None
