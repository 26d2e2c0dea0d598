"""Corners in which a lowering may differ from NumPy, SciPy or Python. There it must be right."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import interpolate, linalg, signal, special

import sparsetrace as st


def _agrees(f, x, jacobian=None, rtol=1e-6):
    """The traced value is f's own, and the Jacobian is the given one."""
    x = np.array(x, float)
    with np.errstate(all="ignore"):
        expected = f(x.copy())
        value, found = st.jacobian(f, format="dense").with_value(x)
    assert np.shape(value) == np.shape(expected), f"shape {np.shape(value)}, not {np.shape(expected)}"
    assert np.allclose(value, expected, rtol, 0, equal_nan=True), f"value {value}, not {expected}"
    assert jacobian is None or np.allclose(found, jacobian, rtol, 0), f"Jacobian {found}, not {jacobian}"


def test_small_slogdet_is_stable():
    squares = np.subtract.outer(*[np.linspace(0, 1, 5)] * 2) ** 2
    kernel = lambda scale: np.exp(-squares / (2 * scale**2)) + 1e-8 * np.eye(5)
    slope = np.trace(np.linalg.solve(kernel(10.0), np.exp(-squares / 200) * squares / 1000))
    _agrees(lambda x: np.linalg.slogdet(kernel(x[0]))[1], [10], [[slope]], rtol=1e-5)


def test_small_slogdet_does_not_underflow():
    _agrees(lambda x: np.linalg.slogdet(x[0] * 1e-120 * (np.eye(3) + 1))[1], [1], [[3]])


def test_stiff_expm():
    for rate in (1e12, 1e16):
        _agrees(
            lambda x, rate=rate: linalg.expm(np.array([[-1, 0], [1, -rate]]) * x[0])[0, 0], [0.7], [[-np.exp(-0.7)]]
        )


def test_scalar_on_the_left_keeps_layout():
    _agrees(lambda x: (2 * x.reshape(2, 3).T).ravel("K"), range(6))


def test_conj_of_real_array_is_the_array():
    def f(x):
        x.conj()[0] = 0
        return x

    _agrees(f, [1, 2])


@pytest.mark.filterwarnings("ignore:you are shuffling")
def test_legacy_shuffle_of_rows_is_refused():
    def f(x):
        rows = x.reshape(3, 2)
        np.random.RandomState(0).shuffle(rows)
        return rows

    with pytest.raises(st.TracingError, match="on plain ones"):
        st.jacobian(f)(np.arange(6.0))


def test_vectorize_takes_its_type_from_the_first_result():
    _agrees(np.vectorize(lambda v: max(v, 0)), [-1, 1.5])


def test_unsigned_integers_wrap():
    _agrees(lambda x: ((x > 0).astype(np.uint8) - 1) * x, [-1])


def test_narrow_integers_keep_their_type_through_views():
    _agrees(lambda x: (100 * x).astype(np.int8).reshape(2, 2).T[::-1] * 2 * x[0], [1, -1, 0.5, 0.9])


_STORES = {
    "slice": lambda narrow, wide: narrow.__setitem__(slice(None), wide),
    "indices": lambda narrow, wide: narrow.__setitem__(np.array([1, 0]), wide),
    "flat": lambda narrow, wide: narrow.flat.__setitem__(slice(None), wide),
    "in place": lambda narrow, wide: narrow.__iadd__(wide),
    "copyto": np.copyto,
    "put": lambda narrow, wide: np.put(narrow, [0, 1], wide),
    "at": lambda narrow, wide: np.add.at(narrow, [0, 0], wide),
}


@pytest.mark.parametrize("name", _STORES)
def test_integers_wrap_when_they_are_stored_in_a_narrower_type(name):
    def f(x):
        narrow = x.astype(np.int8)
        _STORES[name](narrow, (300 * x).astype(int))
        return narrow * x

    _agrees(f, [1.234, 2.567])


def test_mean_with_integer_dtype():
    _agrees(lambda x: np.mean(x, dtype=int), [1.5, 2.5])


def test_einsum_with_integer_dtype():
    _agrees(lambda x: np.einsum("i,i", x, x, dtype=int, casting="unsafe"), [1.5, 2.5])


def test_complex_arcsin_on_the_cut():
    _agrees(lambda x: np.arcsin(x + 0j).imag, [2], [[3**-0.5]])


def test_complex_tanh_of_large_argument():
    _agrees(lambda x: np.tanh(x * (1 + 1j)).real, [400])


def test_complex_division_is_scaled():
    _agrees(lambda x: (1 / (x * (1 + 1j))).real, [1e-170])


def test_complex_zero_to_an_array_of_powers():
    _agrees(lambda x: ((x[0] + 0j) ** np.arange(3)).real, [0], [[0], [1], [0]])


def test_isclose_to_infinity():
    def f(x):
        previous, root = math.inf, x[0]
        while not math.isclose(root, previous):
            previous, root = root, (root + x[0] / root) / 2
        return root

    _agrees(f, [4], [[0.25]])


def test_max_keeps_a_first_nan():
    _agrees(lambda x: max(np.sqrt(x[0]), 1.0), [-1])


def test_fsum_is_exact():
    _agrees(lambda x: math.fsum([x[0], 1e20, -1e20]), [1])


def test_hypot_reduce_of_one_term():
    _agrees(np.hypot.reduce, [-3], [[-1]])


def test_argmax_with_truthy_keepdims():
    _agrees(lambda x: np.argmax(x.reshape(2, 2), axis=1, keepdims=1), [1, 2, 4, 3])


def test_interp_with_infinite_first_knot():
    _agrees(lambda x: np.interp(x, [-np.inf, 0, 1], [5, 5, 6]), [-1])


def test_bspline_with_extra_end_knot():
    _agrees(interpolate.BSpline([0, 0, 0, 1, 2, 2, 2, 2], [1.0, 2, 3, 4, 5], 2), [2])


def test_sort_indices_keeps_duplicates():
    def f(x):
        matrix = sp.csr_array((x, [1, 0, 1], [0, 3]), shape=(1, 2))
        matrix.sort_indices()
        return matrix.data

    _agrees(f, [1, 2, 3])


def test_boxcox_of_zero():
    _agrees(lambda x: special.boxcox(0.0, x), [0.5], [[4]])


def test_logsumexp_with_traced_zero_weight():
    _agrees(lambda x: special.logsumexp([1.0, 1000.0], b=x), [1, 0])


def test_xlogy_passes_nan_on():
    _agrees(lambda x: special.xlogy(0, np.sqrt(x)), [-1])


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.dot(a, 2.0),
        lambda a: np.polyval([1, 2], a),
        np.i0,
        np.vectorize(lambda t: t * t),
        lambda a: np.linalg.qr(a)[0],
        lambda a: sp.csc_array(a).toarray(),
        lambda a: signal.lfilter([1, 2], [1, 0.5], a),
    ],
)
@pytest.mark.parametrize("order", "CF")
def test_memory_order_of_results(function, order):
    _agrees(lambda x: function(x.reshape(3, 2, order=order)).ravel("K"), [1.5, -2.5, 0.7, 3.2, -0.4, 2.1])


def test_softmax_of_infinity():
    _agrees(lambda x: special.softmax(x * [np.inf, 1]), [1, 2])
