"""Each example runs, and its answer is checked apart from the derivatives that found it."""

import importlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from tests.derivatives.oracles import assert_close, by_complex_step


def example(name, needs=None):
    if needs:
        pytest.importorskip(needs, reason=f"the example needs {needs}")
    return importlib.import_module(f"examples.{name}")


def test_demo():
    coloring, plain, ours = example("demo").main(side=5)
    assert coloring.pattern.nnz == 300
    assert_allclose(ours.y[:, -1], plain.y[:, -1], rtol=1e-4)


def test_stiff_pde():
    module = example("stiff_pde")
    solution = module.main(side=8)
    explicit = solve_ivp(module.rhs, (0, 2), solution.y[:, 0], args=(0.5, 8), rtol=1e-6)
    assert_allclose(solution.y[:, -1], explicit.y[:, -1], rtol=1e-3)


def test_bundle_adjustment():
    module = example("bundle_adjustment")
    result = module.main(n_points=40)
    assert result.success
    assert np.sqrt(np.mean(result.fun**2)) < module.PIXEL_NOISE


def test_multiple_shooting():
    module = example("multiple_shooting", needs="cyipopt")
    _, controls = module.main()
    state, span = module.START, (0, module.DURATION / module.INTERVALS)
    for control in controls:
        state = solve_ivp(lambda _, y, u: module.dynamics(y, u), span, state, args=(control,), rtol=1e-9).y[:, -1]
    assert_allclose(state, 0, atol=1e-3)
    assert np.abs(controls).max() <= 0.75 + 1e-7


def test_power_flow():
    module = example("power_flow")
    voltage, iterations = module.main()
    admittance, injection, loads = module.make_grid(len(voltage))
    assert iterations <= 5  # only an exact Jacobian converges this fast
    assert_allclose((voltage * np.conj(admittance @ voltage))[loads], injection[loads], atol=1e-9)


def test_jax_seeds():
    module = example("jax_seeds", needs="jax")
    u, J = module.main()
    assert_close(J, by_complex_step(lambda u: module.burgers(u, np), u))


def test_dask_cluster():
    module = example("dask_cluster", needs="dask.distributed")
    x, J = module.main()
    assert_close(J, by_complex_step(module.simulate, x), 1e-9)


def test_minimal_surface():
    module = example("minimal_surface", needs="skfem")
    points, height, iterations = module.main(refinements=4)
    assert iterations <= 4
    assert_allclose(height, module.scherk(*points), atol=3e-4)
