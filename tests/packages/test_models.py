"""Models in published packages, unmodified, against differences or the packages' own derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsetrace as st
from tests.oracles import assert_traces, numerical_jacobian, rows

X = np.array([1.1, 2.3, 0.7, 1.9])


def test_a_residual_and_an_energy_in_scikit_fem():
    skfem = pytest.importorskip("skfem")
    from skfem.helpers import dot, grad

    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP2())
    energy = skfem.Functional(lambda w: dot(grad(w.u), grad(w.u)) ** 2 / 4 + np.exp(w.u))
    residual = skfem.LinearForm(lambda v, w: dot(grad(w.u), grad(w.u)) * dot(grad(w.u), grad(v)) + np.exp(w.u) * v)

    @skfem.BilinearForm
    def tangent(u, v, w):
        slope = grad(w.u)
        along = 2 * dot(slope, grad(u)) * dot(slope, grad(v))
        return dot(slope, slope) * dot(grad(u), grad(v)) + along + np.exp(w.u) * u * v

    def assembled(form):
        return lambda u: form.assemble(basis, u=basis.interpolate(u))

    u = np.random.default_rng(0).uniform(0, 0.3, basis.N)
    expected = assembled(tangent)(u).toarray()
    assert_allclose(st.jacobian(assembled(residual))(u).toarray(), expected, atol=1e-11)
    assert_allclose(st.gradient(assembled(energy))(u), assembled(residual)(u), atol=1e-11)
    assert_allclose(st.hessian(assembled(energy))(u).toarray(), expected, atol=1e-11)
    assert_array_equal(st.jacobian_sparsity(assembled(residual), u).toarray(), expected != 0)
    assert_array_equal(st.hessian_sparsity(assembled(energy), u).toarray(), expected != 0)


def test_the_nodes_of_a_mesh_in_scikit_fem():
    skfem = pytest.importorskip("skfem")
    mesh, moment = skfem.MeshTri(), skfem.Functional(lambda w: w.x[0] ** 2)

    def f(points):
        return moment.assemble(skfem.Basis(skfem.MeshTri(points, mesh.t), skfem.ElementTriP1()))

    assert_traces(f, mesh.p)


@pytest.mark.parametrize(("module", "name"), [("lj", "LennardJones"), ("morse", "MorsePotential")])
def test_forces_in_ase_after_the_atoms_have_moved(module, name):
    calculator = getattr(pytest.importorskip(f"ase.calculators.{module}"), name)()
    start = np.array([[0, 0, 0], [1.1, 0, 0.1], [0, 1.2, 0.2], [9.0, 1, 1]])
    atoms = pytest.importorskip("ase").Atoms("Ar4", start, calculator=calculator)
    atoms.get_forces()

    def forces(positions):
        atoms.set_positions(positions)
        return atoms.get_forces()

    jac = st.jacobian(forces)
    for last in (9.0, 1.0):  # out of reach, and then among the neighbors
        moved = start + np.random.default_rng(0).uniform(0, 0.05, start.shape)
        moved[3, 0] = last
        found = jac(moved).toarray()
        assert_allclose(found, numerical_jacobian(forces, moved), atol=1e-5)
        assert found[9:].any() == (last == 1.0)
    assert st.jacobian_sparsity(forces, moved, local=True).toarray()[found != 0].all()
    with pytest.raises(st.BranchError):  # other positions have other neighbors
        st.jacobian_sparsity(forces, moved)


def test_discrete_systems_in_python_control():
    control = pytest.importorskip("control")
    times = np.arange(4)

    def linear(p):
        system = control.ss([[p[0] / 3, 0.1], [0, p[1] / 4]], [[0], [p[2]]], [[1, 0]], 0, dt=1)
        return control.forced_response(system, times, np.ones(4), [p[3], 0]).outputs

    pendulum = control.nlsys(lambda t, x, u, _: [x[1], u[0] - np.sin(x[0])], None, inputs=1, states=2, dt=1)

    def steered(inputs):
        return control.input_output_response(pendulum, times, inputs, [0.1, 0]).states[1]

    assert_traces(linear, X)
    assert_traces(steered, X)
    assert rows(st.jacobian_sparsity(linear, X)) == "0001 1001 1011 1111"


@pytest.mark.filterwarnings("ignore:invalid value")  # on the path where lmfit clips a width to zero
def test_a_voigt_model_in_lmfit():
    model = pytest.importorskip("lmfit.models").VoigtModel()
    parameters, grid = model.make_params(), np.linspace(0, 3, 5)

    def by_parameters(p):
        for name, value in zip(["amplitude", "center", "sigma"], p, strict=True):
            parameters[name].value = value
        return model.eval(parameters, x=grid)

    assert_traces(lambda p: model.eval(x=grid, amplitude=p[0], center=p[1], sigma=p[2], gamma=p[3]), X)
    assert_traces(by_parameters, X[:3])


@pytest.fixture(scope="module")
def spring():
    numba = pytest.importorskip("numba")

    @numba.experimental.jitclass([("stiffness", numba.float64), ("turns", numba.int64), ("rest", numba.float64[:])])
    class Spring:
        def __init__(self, stiffness):
            self.stiffness, self.turns, self.rest = stiffness, 2.7, np.ones(4)

        def force(self, x):
            return self.rate * (x - self.rest)

        def relax(self, x):
            self.rest[1:] = x[:3]

        @property
        def rate(self):
            return self.stiffness**2 / self.turns

    return Spring


def test_a_compiled_class_of_numba(spring):
    made, plain = spring(2.0), np.arange(4.0)
    cls = type(made)

    def changed(x):
        made.stiffness = x[3]
        made.relax(x)
        return made.force(plain) + made.rate

    assert_traces(lambda x: spring(x[0]).force(x), X)
    assert_traces(lambda x: made.force(x * x), X)
    assert_traces(changed, X)
    assert type(made) is cls and np.isfinite(made.rest).all()


def test_a_compiled_instance_is_not_left_at_the_points_of_the_check(spring):
    made = spring(2.0)

    def step(x):
        made.relax(x)
        made.turns += 1
        return made.force(x)

    for differentiate in (st.jacobian(step), lambda x: st.jacobian_sparsity(step, x)):
        made.turns, made.rest = 2, np.ones(4)
        differentiate(X)
        assert (made.turns, *made.rest) in [(2, 1, 1, 1, 1), (3, 1, *X[:3])]


def test_a_write_to_the_memory_of_a_compiled_instance_is_never_lost(spring):
    made = spring(2.0)

    def f(x):
        made.rest[:] = x
        return made.rest

    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(f, X, verify=False)
