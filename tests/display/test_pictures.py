import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from matplotlib.image import imread

from examples import draw_coloring
from sparsetrace import color_hessian, color_jacobian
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
