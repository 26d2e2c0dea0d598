"""The default order needs no more colors than other libraries do."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize._numdiff import group_columns

from benchmarks import colpack
from sparsetrace.coloring import color_hessian, color_jacobian
from tests.draws import DRAWS

from .patterns import arrow, band, cross, scattered, stencil


def patterns(symmetric):
    rng = np.random.default_rng(0)
    for seed in range(20 * DRAWS):
        size = int(rng.integers(5, 200))
        pattern = scattered((size, size), rng.uniform(0.5, 3) / size, seed, symmetric)
        diagonal = sp.diags_array(rng.random(size) < rng.choice([0, 0.5, 1]), dtype=bool)
        ring = stencil((size,), [(-1,), (1,)], periodic=True)
        yield sp.csr_array((pattern + diagonal + (arrow(size) if seed % 8 == 0 else ring)) != 0).sorted_indices()
    yield from (band(101, 2), stencil((9, 11), cross(2), periodic=True))


@pytest.mark.parametrize("partition", ["auto", "column"])
def test_scipy(partition):
    for pattern in patterns(symmetric=False):
        assert color_jacobian(pattern, partition).ncolors <= group_columns(pattern).max() + 1


def test_largest_first_on_either_side():
    for pattern in patterns(symmetric=False):
        for side in (pattern, pattern.T):
            order = np.argsort(-(side.T @ side).sum(axis=0), kind="stable")
            assert color_jacobian(pattern).ncolors <= color_jacobian(side, "column", order=order).ncolors


def test_casadi():
    casadi = pytest.importorskip("casadi")
    for pattern in patterns(symmetric=True):
        sparsity = casadi.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())
        stars = [star(order) for star in (sparsity.star_coloring, sparsity.star_coloring2) for order in (0, 1)]
        assert color_hessian(pattern).ncolors <= min(found.size2() for found in stars)
        assert color_jacobian(pattern).ncolors <= sparsity.uni_coloring().size2()


@pytest.mark.parametrize("problem", ["column", "star", "acyclic"])
def test_colpack(problem):
    if not colpack.driver():
        pytest.skip("ColPack is not installed")
    for pattern in patterns(symmetric=problem != "column"):
        if problem == "column":
            ours = color_jacobian(pattern)
        else:
            ours = color_hessian(pattern, "direct" if problem == "star" else "substitution")
        assert ours.ncolors <= colpack.fewest_colors(pattern, problem)
