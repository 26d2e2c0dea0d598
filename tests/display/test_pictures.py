import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from matplotlib.image import imread

from examples import draw_coloring
from sparsetrace import color_hessian, color_jacobian, jacobian, lagrangian_hessian
from sparsetrace.display import spy


def band(n):
    return sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def arrow(n):
    pattern = np.eye(n)
    pattern[0] = pattern[:, 0] = 1
    return pattern


def new_axes(count=1):
    return Figure().subplots(1, count)


def pixels(ax):
    return np.asarray(ax.images[0].get_array())


def filled(ax):
    return (pixels(ax) != 1).any(axis=2)


def test_small_text_picture_shows_each_color():
    coloring = color_jacobian([[1, 1, 0], [0, 1, 1]], partition="column")
    assert repr(coloring).splitlines()[1:] == ["│0 1 ·│", "│· 1 0│"]


def test_large_text_picture_is_small_and_shows_the_shape():
    rows = repr(color_jacobian(sp.eye_array(100_000))).splitlines()[1:]
    assert rows == [f"│{'⠀⠀' * k}⠑⢄{'⠀⠀' * (11 - k)}│" for k in range(12)]


@pytest.mark.parametrize("n", [3, 1000])
def test_ascii_where_the_terminal_needs_it(monkeypatch, n):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    text = repr(color_hessian(band(n)))
    assert text.isascii()
    assert text.count("\n|") == min(n, 16)


def test_pattern_is_drawn_entry_for_entry():
    ax = new_axes()
    assert spy(arrow(7)[:5], ax) is ax
    np.testing.assert_array_equal(filled(ax), arrow(7)[:5])


def test_compressed_matrix_is_drawn_in_the_colors_of_its_columns():
    coloring = color_jacobian(band(9), partition="column")
    left, right = spy(coloring, new_axes(2))
    np.testing.assert_array_equal(filled(right), coloring.compress(band(9)) != 0)
    i, j = band(9).nonzero()
    np.testing.assert_array_equal(pixels(left)[i, j], pixels(right)[i, coloring.column_colors[j]])
    assert len(np.unique(pixels(left)[i, j], axis=0)) == 3


def test_bicoloring_has_both_products():
    coloring = color_jacobian(arrow(12), partition="both")
    for ax, product in zip(spy(coloring, new_axes())[1:], coloring.compress(arrow(12)), strict=True):
        np.testing.assert_array_equal(filled(ax), product != 0)


def test_a_lone_entry_among_a_million_columns_is_rendered():
    ax = spy(sp.coo_array(([1], ([400_000], [700_000])), shape=(10**6, 10**6)), new_axes())
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, format="png")
    image = imread(io.BytesIO(buffer.getvalue()))
    assert (image[..., 2] - image[..., 0] > 0.3).any()


@pytest.mark.parametrize(
    ("coloring", "vertices", "edges"),
    [
        (color_jacobian(band(5), partition="column"), 5, 7),
        (color_jacobian(band(5).tocsr()[:3], partition="row"), 3, 3),
        (color_jacobian(arrow(6), partition="both"), 12, 16),
        (color_hessian(band(5)), 5, 4),
    ],
)
def test_graph(coloring, vertices, edges):
    ax = spy(coloring, new_axes(), graph=True)
    assert (len(ax.texts), len(ax.lines)) == (vertices, edges)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 3), (1, 500)])
def test_patterns_without_entries(shape):
    coloring = color_jacobian(np.zeros(shape))
    assert "0 colors" in repr(coloring)
    assert coloring._repr_png_().startswith(b"\x89PNG")


def test_bad_input():
    coloring = color_hessian(band(200))
    with pytest.raises(ValueError, match="200 vertices"):
        spy(coloring, graph=True)
    with pytest.raises(ValueError, match="2 panels"):
        spy(coloring, new_axes(3))
    with pytest.raises(TypeError, match="needs a Coloring"):
        spy(band(3), graph=True)
    with pytest.raises(TypeError, match="Axes"):
        spy(band(3), "left")
    with pytest.raises(TypeError, match="matrix"):
        spy("band")


def test_example(tmp_path):
    draw_coloring.main(tmp_path / "coloring.png")
    assert imread(tmp_path / "coloring.png").std() > 0.05


def test_without_the_extras():
    script = """
import sys
sys.modules["matplotlib"] = sys.modules["hypothesis"] = None
from sparsetrace import color_jacobian, display, testing
assert color_jacobian([[1]])._repr_png_() is None
for call in (lambda: display.spy([[1]]), lambda: testing.check_sparsity(abs, 1.0), testing.strategies.banded):
    try:
        call()
    except ImportError as error:
        print(str(error).split()[-1])
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.split() == ["'sparsetrace[plot]'", "'sparsetrace[testing]'", "'sparsetrace[testing]'"]


def reactor(state, heating):
    return {"rate": state["c"] * state["T"], "heat": heating + state["c"].sum()}


def names(ax):
    return [[label.get_text() for label in labels] for labels in (ax.get_yticklabels(), ax.get_xticklabels())]


def test_derivatives_and_blocks_are_drawn_with_their_names():
    args = {"c": np.ones(3), "T": 2.0}, 1.0
    jac = jacobian(reactor, format="blocks")
    with pytest.raises(ValueError, match="call it once"):
        spy(jac, new_axes())
    blocks = jac(*args)
    by_hand = {row: {name: block.toarray() for name, block in blocks[row].items()} for row in blocks}
    for drawn in jac, blocks, by_hand:
        ax = spy(drawn, new_axes())
        np.testing.assert_array_equal(filled(ax), jac.pattern.toarray())
        assert names(ax) == [["rate", "heat"], ["c", "T"]]
        assert ax.get_xticks().tolist() == [1, 3]
    assert len(spy(jac, new_axes(), graph=True).texts) > 0

    hess = lagrangian_hessian(reactor, (0, 1), format="blocks")
    for drawn in hess(*args, np.ones(4)), hess:
        assert names(spy(drawn, new_axes())) == [["state['c']", "state['T']", "heating"]] * 2


def test_labels_of_thin_blocks_stay_apart_and_too_many_are_grouped():
    jac = jacobian(lambda y, a, b: {"main": y * a * b, "each": tuple(y[:200])}, (0, 1, 2))
    jac(np.ones(1000), 1.0, 2.0)
    ax = spy(jac, new_axes())
    assert names(ax) == [["main", "each"], ["y", "a", "b"]]
    assert np.diff(ax.get_xticks()).min() > 20


def test_a_thin_pattern_is_shaded_by_its_density():
    pattern = np.random.default_rng(0).random((100_000, 5)) < [0, 0, 0.01, 0.3, 1]
    pattern[50_000, 1] = True
    for image in pixels(spy(pattern, new_axes())), pixels(spy(pattern.T, new_axes())).swapaxes(0, 1):
        darkness = 1 - image[..., 0]
        assert (np.diff(darkness.mean(axis=0)[1:]) > 0.1).all()
        assert darkness[:, 0].max() == 0 and darkness[:, 1].max() > 0.2
