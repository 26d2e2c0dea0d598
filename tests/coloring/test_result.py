"""Seeds, compression and decompression, against dense products."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetrace.coloring import color_hessian, color_jacobian

from .patterns import arrow, band, scattered

RECTANGULAR = scattered((14, 11), 0.3)
SYMMETRIC = scattered((15, 15), 0.15, symmetric=True)
DIRECT = {
    "column": color_jacobian(RECTANGULAR, "column"),
    "row": color_jacobian(RECTANGULAR, "row"),
    "both": color_jacobian(arrow(12)[:, :10], "both"),
    "star": color_hessian(SYMMETRIC),
}
ALL = DIRECT | {
    "acyclic": color_hessian(SYMMETRIC, "substitution"),
    "both by substitution": color_jacobian(scattered((16, 16), 0.4), "both", "substitution", "best"),
    "empty": color_jacobian(np.zeros((2, 3))),
}
every_kind = pytest.mark.parametrize("coloring", ALL.values(), ids=ALL)


def products_of(coloring, dense):
    return dense @ coloring.forward_seed(), coloring.reverse_seed().T @ dense


def sample(coloring):
    """A dense matrix with the coloring's pattern, and its two products."""
    dense = coloring.pattern.toarray() * np.random.default_rng(0).uniform(1, 2, coloring.shape)
    dense = dense + dense.T if coloring.symmetric else dense
    return dense, *products_of(coloring, dense)


@every_kind
@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_formats_triangles_and_outputs(coloring, format):
    dense, forward, reverse = sample(coloring)
    for triangle, part in [(None, dense), ("lower", np.tril(dense)), ("upper", np.triu(dense))]:
        expected = sp.csr_array(part).asformat(format)
        result = coloring.decompress(forward, reverse, format=format, triangle=triangle)
        assert type(result) is type(expected)
        np.testing.assert_allclose(result.data, expected.data)
        np.testing.assert_allclose(result.toarray(), part)
        assert coloring.decompress(2 * forward, 2 * reverse, triangle=triangle, out=result) is result
        np.testing.assert_allclose(result.toarray(), 2 * part)
        values = np.zeros(2 * expected.nnz)[::2]
        coloring.decompress(forward, reverse, format=format, triangle=triangle, out=values)
        np.testing.assert_allclose(values, expected.data)


@every_kind
@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, lambda a: np.repeat(a, 2, axis=1)[:, ::2], lambda a: a[::-1].copy()[::-1], sp.csr_array],
)
def test_products_in_any_layout_stay_untouched(coloring, convert):
    dense, *products = sample(coloring)
    converted = [convert(product.copy()) for product in products]
    np.testing.assert_allclose(coloring.decompress(*converted).toarray(), dense)
    for before, after in zip(products, converted, strict=True):
        assert np.array_equal(before, after.toarray() if sp.issparse(after) else after)


@every_kind
@pytest.mark.parametrize(("dtype", "factor"), [(np.float32, 1), (np.complex128, 1 - 2j), (np.complex64, 1j)])
def test_products_keep_their_type(coloring, dtype, factor):
    dense, *products = sample(coloring)
    result = coloring.decompress(*((factor * product).astype(dtype) for product in products))
    assert result.dtype == dtype
    np.testing.assert_allclose(result.toarray(), factor * dense, rtol=1e-4)


@every_kind
@pytest.mark.parametrize("dtype", [np.float16, np.dtype(float).newbyteorder()])
def test_types_that_scipy_cannot_hold_are_converted(coloring, dtype):
    dense = coloring.pattern.toarray().astype(dtype)
    result = coloring.decompress(*(product.astype(dtype) for product in products_of(coloring, dense)))
    assert result.dtype.isnative
    assert np.array_equal(result.toarray(), dense)
    np.testing.assert_equal(coloring.compress(dense), coloring.compress(dense.astype(float)))


def test_values_may_overwrite_their_own_product():
    coloring = color_jacobian(band(40), "column")
    dense, forward, _ = sample(coloring)
    values = coloring.decompress(forward, out=forward.ravel()[2:])
    assert np.array_equal(values, sp.csr_array(dense).data)


@pytest.mark.parametrize(("order", "stride"), [("C", 1), ("F", 1), ("C", 2)])
def test_products_are_not_copied(order, stride):
    coloring = color_jacobian(sp.vstack([np.ones((1, 500)), sp.eye_array(500)]), "column")
    product = np.ones((501, 500 * stride), order=order)[:, ::stride]
    tracemalloc.start()
    coloring.decompress(product)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < product.nbytes / 10


@pytest.mark.parametrize("coloring", DIRECT.values(), ids=DIRECT)
@pytest.mark.parametrize("format", ["csr", "csc"])
def test_color_by_color(coloring, format):
    dense, forward, reverse = sample(coloring)
    calls = [{"forward": product, "color": k} for k, product in enumerate(forward.T)]
    calls += [{"reverse": product, "color": k} for k, product in enumerate(reverse)]
    out = None
    for call in calls:
        out = coloring.decompress(**call, format=format, out=out)
    np.testing.assert_allclose(out.toarray(), dense)
    np.testing.assert_allclose(sum(coloring.decompress(**call) for call in calls).toarray(), dense)


@pytest.mark.parametrize("decompression", ["direct", "substitution"])
@pytest.mark.parametrize("triangle", ["lower", "upper"])
def test_one_triangle_of_a_tridiagonal(decompression, triangle):
    matrix = np.array([[1, 2, 0], [2, 3, 4], [0, 4, 5]])
    coloring = color_hessian(matrix, decompression)
    result = coloring.decompress(coloring.compress(matrix), triangle=triangle)
    assert result.data.tolist() == [1, 2, 3, 4, 5]
    assert np.array_equal(result.toarray(), np.tril(matrix) if triangle == "lower" else np.triu(matrix))


@every_kind
@pytest.mark.parametrize("format", ["csr", "csc", "coo"])
def test_zeros_stay_and_a_solver_cannot_spoil_later_results(coloring, format):
    dense, forward, reverse = sample(coloring)
    coloring = pickle.loads(pickle.dumps(coloring))
    zero = coloring.decompress(0 * forward, 0 * reverse, format=format)
    assert zero.nnz == np.count_nonzero(dense)
    for indices in zero.coords if format == "coo" else (zero.indices, zero.indptr):
        indices[:] = 0
    coloring.pattern.indices[:] = 0
    assert np.array_equal(coloring.pattern.toarray(), dense != 0)
    np.testing.assert_allclose(coloring.decompress(forward, reverse, format=format).toarray(), dense)
    with pytest.raises(ValueError, match="read-only"):
        coloring.column_colors[0] = 9


def test_an_infinite_entry_spoils_no_other():
    coloring = color_jacobian(band(5), "column")
    matrix = band(5) * 1.0
    matrix.data[3] = np.inf
    assert np.array_equal(coloring.decompress(coloring.compress(matrix)).data, matrix.data)


@every_kind
def test_compress_and_sparse_seeds(coloring):
    dense, forward, reverse = sample(coloring)
    expected = {"column": [forward], "row": [reverse], "both": [forward, reverse]}[coloring.partition]
    products = coloring.compress(dense)
    for found, wanted in zip(products if coloring.partition == "both" else [products], expected, strict=True):
        np.testing.assert_allclose(found, wanted)
    assert np.array_equal(coloring.forward_seed(sparse=True).toarray(), coloring.forward_seed())
    assert coloring.ncolors == forward.shape[1] + reverse.shape[0]


ONES = np.ones((5, 3))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, r"needs forward=.*\(5, 3\)"),
        ({"forward": ONES.T}, ValueError, "looks transposed"),
        ({"forward": ONES[:, :2]}, ValueError, r"shape \(5, 3\), not \(5, 2\)"),
        ({"forward": ONES, "reverse": ONES.T}, ValueError, "no reverse colors"),
        ({"forward": ONES.astype(str)}, TypeError, "must hold numbers"),
        ({"forward": ONES, "format": "lil"}, ValueError, "format must be"),
        ({"forward": ONES, "triangle": "L"}, ValueError, "triangle must be"),
        ({"forward": ONES, "out": np.ones(12)}, ValueError, r"shape \(13,\)"),
        ({"forward": ONES, "out": np.ones(13, int)}, TypeError, "cannot hold"),
        ({"forward": ONES, "out": [0.0] * 13}, TypeError, "not list"),
        ({"forward": ONES, "out": np.broadcast_to(0.0, 13)}, ValueError, "read-only"),
        ({"forward": ONES, "out": band(5)[::-1] * 1.0}, ValueError, "just the entries"),
        ({"forward": ONES, "out": band(5).tolil()}, ValueError, "format must be"),
        ({"forward": ONES, "color": 0}, ValueError, r"shape \(5,\)"),
        ({"forward": ONES[:, 0], "color": 3}, ValueError, r"lie in \[0, 3\)"),
        ({"color": 0}, ValueError, "pass one product"),
    ],
)
def test_bad_products(arguments, error, message):
    with pytest.raises(error, match=message):
        color_jacobian(band(5)).decompress(**arguments)


def test_other_refusals():
    coloring = color_hessian(band(5), "substitution")
    with pytest.raises(ValueError, match="all the products at once"):
        coloring.decompress(np.ones(5), color=0)
    with pytest.raises(ValueError, match=r"nonzero at \(0, 2\), outside"):
        coloring.compress(np.ones((5, 5)))
    with pytest.raises(ValueError, match=r"shape \(5, 5\)"):
        coloring.compress(np.eye(4))


def test_repr():
    heading = repr(color_hessian(band(5))).splitlines()[0]
    assert heading == "<Coloring of a 5 x 5 pattern: symmetric, direct, 3 colors (lower bound 3)>"
