"""Patterns and colorings on matplotlib axes."""

import io
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import Coloring
from sparsetrace.derivatives.derivative import Derivative
from sparsetrace.display.blocks import label_blocks, named_panel
from sparsetrace.display.panels import Panel, colored_panel, compressed_panels, counted, vertex_colors
from sparsetrace.extras import require

MAX_VERTICES = 100
_MAX_OUTLINED = 64
_THIN = 5
_FAINTEST = 0.3  # of the full color, so that a lone entry still shows
_GREY, _WHITE = (0.72, 0.72, 0.72), (1.0, 1.0, 1.0)


def spy(matrix: Any, ax: Any = None, *, graph: bool = False) -> Any:
    """Draw a pattern, or a coloring beside its compressed matrix.

    Parameters
    ----------
    matrix : sparse or dense matrix, Coloring, derivative or blocks
        Of any size: a pixel is filled if any entry falls in it. A thin pattern is shaded by its density. In a
        compressed matrix, grey marks a sum of several entries. A derivative, such as ``jacobian(f)`` after its first
        call, or a result of ``format="blocks"`` is drawn with the names of its inputs and outputs.
    ax : Axes or sequence of Axes, optional
        Where to draw; by default a new figure. One Axes is divided among the panels. A sequence has an Axes for each
        panel: the pattern, the forward products if any, and the reverse products if any.
    graph : bool
        Draw the graph that was colored in place of the matrices. It may have up to 100 vertices.

    Returns
    -------
    Axes or ndarray of Axes
        One Axes for a pattern or a graph, and an Axes for each panel of a coloring.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> spy(np.eye(3), Figure().subplots()).get_title()
    '3 x 3, 3 entries'
    """
    if isinstance(matrix, Derivative):
        if matrix.pattern is None:
            raise ValueError(f"{matrix!r} has no pattern to draw: call it once, or give it sparsity=")
        matrix = matrix.coloring if graph else matrix
    colored = isinstance(matrix, Coloring)
    if graph:
        if not colored:
            raise TypeError("graph=True needs a Coloring, from color_jacobian or color_hessian")
        return _draw_graph(matrix, ax)
    panels = [colored_panel(matrix), *compressed_panels(matrix)] if colored else [named_panel(matrix)]
    axes = _axes_for(panels, ax)
    palette = _palette(matrix.ncolors if colored else 1)
    is_thin = max(panels[0].shape) > _THIN * min(panels[0].shape)  # all its pixels may well hold some entry
    for each, panel in zip(axes, panels, strict=True):
        _draw(each, panel, palette, is_thin)
    return axes if colored else axes[0]


def png(coloring: Coloring) -> bytes | None:
    """The image that a notebook shows, or None without matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure, buffer = Figure((6, 4)), io.BytesIO()
    spy(coloring, figure.subplots())
    figure.savefig(buffer, format="png", bbox_inches="tight")
    return buffer.getvalue()


def _new_axes() -> Any:
    return require("matplotlib.pyplot", "plot").subplots()[1]


def _given_axes(ax: Any, count: int) -> np.ndarray:
    axes = np.ravel(np.array(_new_axes() if ax is None else ax, object))
    if not all(isinstance(each, require("matplotlib.axes", "plot").Axes) for each in axes):
        raise TypeError(f"ax must be a matplotlib Axes or a sequence of them, not {type(ax).__name__}")
    if len(axes) not in (1, count):
        raise ValueError(f"this picture has {counted(count, 'panel')}, but {len(axes)} Axes were given")
    return axes


def _axes_for(panels: list[Panel], ax: Any) -> np.ndarray:
    """One Axes for each panel. Forward products go to the right of the pattern, and reverse ones below it."""
    axes = _given_axes(ax, len(panels))
    m, n = (max(size, 1) for size in panels[0].shape)
    height = np.clip(m / n, 1 / _THIN, _THIN)
    if len(axes) == len(panels):
        axes[0].set_box_aspect(height)
        return axes
    gap, boxes = 0.12 * max(height, 1), [(0.0, 0.0, 1.0, height)]
    for panel in panels[1:]:
        if panel.beside:
            boxes.append((1 + gap, 0, np.clip(panel.shape[1] / n, 0.12, 1), height))
        else:
            thickness = height * np.clip(panel.shape[0] / m, 0.12, 1)
            boxes.append((0, -2 * gap - thickness, 1, thickness))
    (frame,), (left, bottom, width, _) = axes, np.transpose(boxes)
    frame.set(xlim=(0, max(left + width)), ylim=(min(bottom), height), aspect="equal")
    frame.set_axis_off()
    frame.apply_aspect()
    axes = np.array([frame.inset_axes(box, transform=frame.transData) for box in boxes])
    for each in axes[left > 0]:
        each.tick_params(labelleft=False)
    return axes


def _palette(count: int) -> np.ndarray:
    """A row for each color, followed by those of ``EMPTY`` and ``UNCOLORED``."""
    maps = require("matplotlib", "plot").colormaps
    distinct = np.delete(maps["tab10"].colors, 7, axis=0)  # its grey has another meaning here
    # Steps of the golden ratio keep consecutive colors far apart.
    colors = distinct if count <= len(distinct) else maps["turbo"]((0.1 + 0.618034 * np.arange(count)) % 1)[:, :3]
    return np.vstack([colors, _WHITE, _GREY])


def _draw(ax: Any, panel: Panel, palette: np.ndarray, is_shaded: bool) -> None:
    m, n = panel.shape
    box = ax.get_window_extent()
    # A cell spans two pixels or more, so that resampling cannot lose it.
    grid = panel.raster(max(int(box.height) // 2, 1), max(int(box.width) // 2, 1))
    if grid.size:
        image = palette[grid]
        if is_shaded and grid.shape != panel.shape:
            strength = _FAINTEST + (1 - _FAINTEST) * np.sqrt(panel.density(*grid.shape))
            image = 1 - (1 - image) * strength[..., None]
        ax.imshow(image, extent=(-0.5, n - 0.5, m - 0.5, -0.5), aspect="auto", interpolation="nearest")
    if max(m, n) <= _MAX_OUTLINED:
        ax.hlines(np.arange(1, m) - 0.5, -0.5, n - 0.5, colors="white", linewidth=0.6)
        ax.vlines(np.arange(1, n) - 0.5, -0.5, m - 0.5, colors="white", linewidth=0.6)
    ticker = require("matplotlib.ticker", "plot")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.tick_params(labelsize="small")
    label_blocks(ax, *panel.blocks)
    if panel.beside:
        ax.yaxis.set_label_position("right")
        ax.set_ylabel(panel.title, rotation=-90, va="bottom")
    else:
        ax.set_title(panel.title, fontsize="medium")


def _draw_graph(coloring: Coloring, ax: Any) -> Any:
    """Vertices on a circle, joined where the pattern keeps them from sharing a product."""
    (m, n), pattern, colors = coloring.shape, coloring.pattern, vertex_colors(coloring)
    vertices = {"column": range(n), "row": range(n, n + m), "both": range(n + m)}[coloring.partition]
    if len(vertices) > MAX_VERTICES:
        raise ValueError(f"the graph has {len(vertices):,} vertices, and only {MAX_VERTICES} can be drawn legibly")
    if coloring.partition == "both":
        adjacency = sp.block_array([[None, pattern.T], [pattern, None]])
    elif coloring.symmetric:
        adjacency = pattern
    else:
        adjacency = pattern.T @ pattern if coloring.partition == "column" else pattern @ pattern.T

    (ax,) = _given_axes(ax, 1)
    angles = np.linspace(0, 2 * np.pi, len(vertices), endpoint=False)
    x, y, ends = np.sin(angles), np.cos(angles), np.array(sp.triu(adjacency, 1).nonzero())
    ax.plot(x[ends], y[ends], color="0.55", linewidth=0.8, zorder=1)
    size = min(22, 600 / max(len(vertices), 1))
    ax.scatter(x, y, s=size**2, c=_palette(coloring.ncolors)[colors[vertices]], edgecolors="white", zorder=2)
    for k, vertex in enumerate(vertices):
        name = f"c{vertex}" if vertex < n else f"r{vertex - n}"
        label = name if coloring.partition == "both" else name[1:]
        ax.text(x[k], y[k], label, ha="center", va="center", color="white", fontsize=0.42 * size)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_title(counted(coloring.ncolors, "color"), fontsize="medium")
    ax.set_axis_off()
    return ax
