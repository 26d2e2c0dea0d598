"""Complex inputs and outputs, against NumPy's own values along the real axis."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import sparsetrace as st
from sparsetrace.testing import check_derivatives, check_sparsity

from .oracles import assert_close, by_differences, chain, counted, flat

RNG = np.random.default_rng(1)
CALLS = range(6)  # enough to reach the compiled kernel


def drawn(n):
    return RNG.uniform(0.5, 1, n) + 1j * RNG.uniform(-1, 1, n)


def schroedinger(t, y):
    return 1j * np.diff(y, 2, prepend=0, append=0) - np.cos(t) * y**3


HOLOMORPHIC = {
    "chain": chain,
    "quotients": lambda z: np.log(z[1:]) / np.tanh(z[:-1]) + np.sqrt(z[1:]) ** (1.5 + 1j),
    "fourier": lambda z: np.fft.ifft(np.arange(5) * np.fft.fft(z**2)) + np.fft.ifft(np.fft.fft(z)),
    "solve": lambda z: np.linalg.solve(np.diag(z) + 0.1 * np.ones((5, 5)), z[::-1] * z),
    "scalars": lambda z: [z[k] * z[k - 1] if z[k].imag > 0 else z[k] ** 2 for k in range(5)],
    "conjugates that cancel": lambda z: np.conj(np.sin(np.conj(z))) + abs(z) ** 2 / np.conj(z),
    "nested": lambda z: {"head": z[0] ** 2, "tail": (z[1:] * z[0], 3.0)},
}


@pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "central-difference"}], ids=str)
@pytest.mark.parametrize("name", HOLOMORPHIC)
def test_holomorphic_functions(name, options):
    jac = st.jacobian(f := HOLOMORPHIC[name], **options)
    for _ in CALLS:
        value, J = jac.with_value(z := drawn(5))
        assert_close(flat(value), flat(f(z)))
        assert_close(flat(jac.value(z)), flat(f(z)))
        assert_close(J, by_differences(f, z), 1e-7)
        assert J.dtype == complex and J.nnz == jac.pattern.nnz


@pytest.mark.parametrize("method", ["auto", "sets", "scalar", "forward", "reverse", "hierarchical", "probe"])
def test_a_row_and_a_column_for_each_number(method):
    f = lambda z, x: (z.real[1:] * z.imag[:-1], 1j * x * np.conj(z[0]), abs(z[2]) ** 2)
    options = {"argnums": (0, 1), "method": method, "max_entries": 9}
    pattern = st.jacobian_sparsity(f, drawn(3), 2.0, **options)
    assert pattern.dtype == bool and pattern.has_canonical_format
    assert_close(pattern.astype(int), [[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 0, 1, 0]])
    pattern = st.hessian_sparsity(f, drawn(3), 2.0, **options)
    assert_close(pattern.astype(int), [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 0]])


def test_an_output_that_is_complex_on_one_branch():
    for first in True, False:
        f = lambda x, first=first: 1j * x if (x[0] > 0) == first else x[::-1]
        assert st.jacobian_sparsity(f, np.ones(2)).nnz == 4
        jac = st.jacobian(f, format="dense", replay=True)
        for x in [1.0, -1.0, 1.0]:
            for _ in CALLS:
                J = jac(np.full(2, x))
                assert_close(J, by_differences(f, np.full(2, x)), 1e-9)
                assert J.dtype == f(np.full(2, x)).dtype


@pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "forward-difference"}], ids=str)
def test_real_inputs_need_no_holomorphy(options):
    f = lambda x: np.conj(np.exp(1j * x)) * abs(x[0] + 1j)
    jac = st.jacobian(f, **options)
    for _ in CALLS:
        assert_close(jac(x := RNG.random(3)), by_differences(f, x), 1e-6)
        assert_close(jac.value(x), f(x))


def test_one_derivative_takes_real_and_complex_points_in_turn():
    jac = st.jacobian(f := lambda z, c: c * chain(z), replay=True)
    for z, c in [(RNG.random(4), 1.0), (drawn(4), 1.0), (RNG.random(4), 2j), (RNG.random(4), 1.0), (drawn(2), 3j)]:
        for _ in CALLS:
            assert_close(jac(z, c), by_differences(lambda z, c=c: f(z, c), z), 1e-9)


def test_replay_does_not_run_f():
    f, calls = counted(schroedinger)
    jac = st.jacobian(f, 1, replay=True)
    jac(0.0, drawn(4))
    calls.clear()
    for t in CALLS:
        assert_close(jac(t + 0.5, y := drawn(4)), by_differences(lambda y, t=t: schroedinger(t + 0.5, y), y), 1e-9)
        assert_close(jac.value(t + 0.5, y), schroedinger(t + 0.5, y))
    assert_close(jac._compiled_value((0.5, y)), schroedinger(0.5, y))
    assert jac._compiled_value((0.5, y.real.copy())) is None
    assert not calls


@pytest.mark.parametrize("options", [{}, {"replay": True}, {"backend": "forward-difference"}], ids=str)
@pytest.mark.parametrize(
    "f", [np.conj, np.real, np.abs, lambda z: abs(z) ** 2 * z, lambda z: 1e20 * z[0] + np.conj(z[1]) * np.r_[0, 1]]
)
def test_other_functions_are_refused(f, options):
    with pytest.raises(st.TracingError, match=r"(?s)not holomorphic.*real form"):
        st.jacobian(f, **options)(drawn(2) * [1e-20, 1])


@pytest.mark.parametrize("f", [lambda z: np.conj(z) + abs(z), lambda z: np.conj(z) + 3 * abs(z.imag)])
def test_a_kink_does_not_pass_for_rounding(f):
    with pytest.raises(st.TracingError, match="not holomorphic"):
        st.jacobian(f)(np.zeros(2, complex))


def test_a_slight_conjugate_is_noticed_even_by_a_compiled_kernel():
    jac = st.jacobian(lambda z, weight: z**2 + weight * np.conj(z), replay=True)
    for _ in CALLS:
        assert_close(jac(z := drawn(3), 0.0), np.diag(2 * z))
    with pytest.raises(ValueError, match=r"output\[0\] by z\[0\]"):
        jac(z, 1e-8)


@pytest.mark.parametrize("backend", ["exact", "forward-difference"])
def test_a_derivative_that_cancels_to_zero_is_not_refused(backend):
    for z in drawn(20):
        slope = (np.cos(z) * z - np.sin(z)) / z**2
        assert abs(st.jacobian(lambda z, s=slope: np.sin(z) / z - s * z, backend=backend)(z)[0, 0]) < 1e-6


def test_the_real_form_that_the_error_names():
    f, z = lambda z: abs(z) ** 2 * z, drawn(1)
    J = st.jacobian(lambda re, im: ((w := f(re + 1j * im)).real, w.imag), argnums=(0, 1))(z.real, z.imag)
    assert_close(J[0, 1], (2 * z.real * z.imag)[0])


@pytest.mark.parametrize("replay", [False, True])
def test_formats(replay):
    y = drawn(4)
    expected = by_differences(lambda y: schroedinger(0, y), y)
    for format in "csr", "csc", "coo", "dense", "banded", "blocks":
        jac = st.jacobian(schroedinger, 1, format=format, replay=replay, sparsity=np.triu(np.ones((4, 4)), -1))
        for _ in CALLS:
            J = jac(0.0, y)
            assert_close(sp.dia_array((J, [3, 2, 1, 0, -1]), (4, 4)) if format == "banded" else J, expected, 1e-9)
        stored = J.data if sp.issparse(J) else J
        jac.fill(buffer := np.empty_like(stored), 0.0, y)
        assert_close(buffer, stored)
        with pytest.raises(TypeError, match="complex128"):
            jac.fill(np.empty(stored.shape), 0.0, y)
    with pytest.raises(ValueError, match=r"entry \(0, 1\)"):
        st.jacobian(schroedinger, 1, sparsity=np.eye(4))(0.0, y)
    blocks = st.jacobian(lambda z, x: (z * x, z[0]), (0, 1), format="blocks")(y, 2.0)
    assert_close(sp.block_array(blocks), np.block([[2 * np.eye(4), y[:, None]], [np.eye(1, 5)]]))
    assert_close(st.gradient(lambda z: np.sum(z**2))(y.reshape(2, 2)), 2 * y.reshape(2, 2))


def test_every_kind_of_complex_argument():
    for z in 1 + 2j, np.complex64(1 + 2j), [1 + 2j], np.array([1 + 2j], object), np.array([[1 + 2j, 0]]).T[::2]:
        assert st.jacobian(lambda z: z * z, format="dense")(z) == 2 + 4j
    assert st.jacobian_sparsity(lambda x, c: x[0] if c.imag else x[1], np.ones(2), 1j, varying=1).nnz == 2

    def fills(z, out):
        out[:] = z**2

    assert st.jacobian(fills, out=1, format="dense")([1j], np.zeros(1, complex)) == 2j


@pytest.mark.filterwarnings("ignore:Casting complex values")  # SciPy's own, in its differences
def test_solve_ivp():
    problem = schroedinger, (0, 1), (y0 := drawn(6) / 4), "BDF"
    pattern = st.jacobian_sparsity(schroedinger, 0.0, y0, argnums=1, varying=0)
    assert pattern.nnz == 16
    expected = solve_ivp(*problem).y[:, -1]
    for options in {"jac_sparsity": pattern}, {"jac": st.jacobian(schroedinger, 1, replay=True)}:
        assert_close(solve_ivp(*problem, **options).y[:, -1], expected, 1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda f, x: st.hessian(f)(x),
        lambda f, x: st.hessian(f, backend="central-difference")(x),
        lambda f, x: st.lagrangian_hessian(f)(x, [1]),
        lambda f, x: st.hessp(f)(x, [1, 1]),
        lambda f, x: st.trace(f, x),
    ],
)
def test_what_needs_real_values_names_the_real_form(use):
    for x in drawn(2), np.ones(2):
        with pytest.raises(TypeError, match="real form"):
            use(lambda x: 1j * x[0] * x[1], x)


def test_a_python_power_that_turns_complex_is_outside_the_domain():
    f = lambda x: (float(x[0]) - 0.999) ** 0.5
    assert_close(st.jacobian(f)([1.0]), [[0.5 / 0.001**0.5]], 1e-9)
    assert st.jacobian_sparsity(f, [1.0]).nnz == 1


def test_the_test_kit():
    f, z = lambda z: z[1:] * z[0].imag, drawn(3)
    report = check_sparsity(f, z, pattern=np.ones((2, 3)), max_examples=5)
    assert_close(report.unseen.astype(int), [[0, 0, 1], [0, 1, 0]])
    assert check_sparsity(f, z, hessian=True, max_examples=5).checked
    with pytest.raises(AssertionError, match=r"entry \(1, 0\) is missing.* by z\[0\].imag") as caught:
        check_sparsity(f, z, pattern=[[1, 1, 0], [0, 0, 1]], max_examples=5)
    assert caught.value.entry == (1, 0)

    assert check_derivatives(chain, z, max_examples=5).checked
    assert check_derivatives(lambda z: z @ z, z, derivative=lambda z: 2 * z, max_examples=5).checked
    assert check_derivatives(lambda x: np.exp(1j * x), z.real, max_examples=5).checked
    with pytest.raises(AssertionError, match=r"entry \((.), \1\) is wrong"):
        check_derivatives(np.conj, z, derivative=lambda z: np.eye(3), max_examples=5)
