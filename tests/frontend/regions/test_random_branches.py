"""Joined patterns against those of whole runs, and joined tapes against tapes of one path."""

import numpy as np
import pytest

import sparsetrace as st
from tests.draws import DRAWS
from tests.fuzz.branching import CELLS, branching_program

X = np.linspace(0.2, 0.6, CELLS + 2)


def patterns(seed, detect, **kind):
    f, source = branching_program(seed, **kind)
    try:
        whole = detect(f, X, max_paths=150, verify=False).toarray()
    except ValueError:
        pytest.skip("every path raises")
    joined = detect(f, X, max_paths=2, verify=False, method="scalar" if seed % 3 == 0 else "auto").toarray()
    return whole, joined, source


@pytest.mark.parametrize("seed", range(4 * DRAWS))
def test_joined_patterns_equal_those_of_whole_runs(seed):
    whole, joined, source = patterns(seed, st.hessian_sparsity if seed % 2 else st.jacobian_sparsity)
    assert np.array_equal(whole, joined), source


@pytest.mark.parametrize("seed", range(4 * DRAWS))
def test_carried_values_and_inner_loops_are_covered(seed):
    detect = st.hessian_sparsity if seed % 2 else st.jacobian_sparsity
    whole, joined, source = patterns(seed, detect, carries=seed % 4 > 0, iterates=seed % 4 < 2)
    assert not (whole > joined).any(), source


@pytest.mark.parametrize("seed", range(4 * DRAWS))
def test_replay_is_right_on_every_arm(seed):
    f, source = branching_program(seed, carries=seed % 2 == 0, iterates=seed % 4 == 0)
    replayed, fresh = (st.jacobian(f, replay=replay, format="dense", verify=False) for replay in (True, False))
    for x in np.random.default_rng(seed).uniform(-0.5, 1.2, (12, len(X))):
        try:
            expected = fresh(x)
        except ValueError:
            with pytest.raises(ValueError):
                replayed(x)
        else:
            assert np.allclose(replayed(x), expected, 1e-12, 1e-12), source
