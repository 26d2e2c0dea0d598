"""Draw a coloring beside its compressed matrix. Needs the ``plot`` extra.

Usage: python examples/draw_coloring.py docs/coloring.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from sparsetrace import color_jacobian, jacobian_sparsity
from sparsetrace.display import spy


def heat(u):
    """The five-point Laplacian, with cold edges."""
    padded = np.pad(u, 1)
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:] - 4 * u


def main(path="coloring.png"):
    coloring = color_jacobian(jacobian_sparsity(heat, np.ones((6, 6))), partition="column")
    print(coloring)
    figure = Figure((6, 4.2), dpi=110)
    spy(coloring, figure.subplots())
    figure.savefig(path, bbox_inches="tight")


if __name__ == "__main__":
    main(*sys.argv[1:])
