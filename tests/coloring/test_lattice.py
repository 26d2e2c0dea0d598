"""The default order finds the structure of a stencil from its pattern alone."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetrace.coloring import color_hessian, color_jacobian, lattice
from sparsetrace.coloring.check import column_fault

from .patterns import band, box, brusselator, cross, from_pairs, stencil, with_fields


def colors_for(pattern):
    coloring = color_jacobian(pattern, "column")
    assert column_fault(coloring.pattern, coloring.column_colors) is None
    return coloring.ncolors


@pytest.mark.parametrize("size", [*range(3, 14), 16, 25, 36, 61])
def test_as_many_colors_as_points(size):
    assert colors_for(band(size)) == 3
    for shape in [(size, size), (size, 7), (4, size)]:
        assert colors_for(stencil(shape, cross(2))) == 5
        assert colors_for(stencil(shape, box(2))) == 9
    for shape in [(min(size, 16),) * 3, (size, 5, 6), (3, 8, size)]:
        assert colors_for(stencil(shape, cross(3))) == 7


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("size", [5, 6, 12, 31])
def test_several_fields(size, interleaved):
    plane, space = stencil((size, size), cross(2)), stencil((size, 6, 5), cross(3))
    assert colors_for(with_fields(plane, 2, interleaved)) == 6
    for fields in (2, 3, 5):
        assert colors_for(with_fields(plane, fields, interleaved, coupled=True)) == 5 * fields
    for fields in (3, 10):
        assert colors_for(with_fields(space, fields, interleaved, coupled=True)) == 7 * fields


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(("size", "most"), [(6, 6), (18, 6), (96, 6), (8, 8), (40, 8), (256, 8), (50, 9), (101, 9)])
def test_brusselator(size, most, interleaved):
    assert colors_for(brusselator(size, interleaved)) <= most


def test_periodic_grids_that_no_lattice_fits():
    assert colors_for(stencil((1009,), cross(1), periodic=True)) == 4
    assert colors_for(stencil((101, 101), cross(2), periodic=True)) <= 7
    assert colors_for(stencil((35, 40), cross(2), periodic=True)) == 5


def test_boundary_rows_that_differ():
    size = 41
    grid = stencil((size, size), cross(2))
    inner = np.pad(np.ones((size - 2, size - 2), bool), 1).ravel()
    assert colors_for(grid[inner]) == 5  # ghost cells
    dirichlet = sp.diags_array(inner * 1.0) @ grid + sp.eye_array(size**2)
    assert colors_for(dirichlet != 0) == 5
    edge = np.arange(size)
    one_sided = from_pairs(np.tile(edge, 4), np.add.outer(size * np.arange(4), edge).ravel(), grid.shape)
    assert colors_for((dirichlet + one_sided) != 0) == 5


def test_parameters_beside_the_grid():
    grid = stencil((30, 30), cross(2))
    parameter = np.ones((900, 1))
    assert colors_for(sp.hstack([parameter, grid, parameter], format="csr")) == 7
    bordered = sp.block_array([[np.ones((1, 1)), parameter.T], [parameter, grid]])
    assert color_jacobian(bordered).ncolors == 7
    assert color_hessian(bordered).ncolors == 6


def test_hessians_of_stencils():
    assert color_hessian(stencil((40, 41), cross(2))).ncolors == 5
    assert color_hessian(stencil((12, 13, 14), cross(3))).ncolors <= 7
    assert color_hessian(brusselator(24)).ncolors <= 6


def test_a_wrong_lattice_is_repaired(monkeypatch):
    monkeypatch.setattr(lattice, "propose", lambda rows, *_: [np.arange(rows.width, dtype=np.int32) % 2])
    assert colors_for(stencil((20, 20), cross(2))) >= 5
