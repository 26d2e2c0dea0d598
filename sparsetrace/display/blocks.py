"""The named blocks of a picture."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.derivative import Derivative, named_axes
from sparsetrace.display.axes import shortened, steps_of
from sparsetrace.display.panels import Panel, plain_panel
from sparsetrace.frontend.arguments.contents import attributes_of, is_record
from sparsetrace.frontend.arguments.structure import Leaf
from sparsetrace.patterns.matrices import as_pattern

_LINE_HEIGHT = 11  # of a label, in points
_LETTER_WIDTH = 5.5


def named_panel(matrix: Any) -> Panel:
    """Of a pattern, a derivative or blocks."""
    if isinstance(matrix, Derivative):
        return plain_panel(matrix.pattern)._replace(blocks=named_axes(matrix))
    blocks = {} if sp.issparse(matrix) else dict(_labeled_blocks(matrix))
    if not blocks:
        return plain_panel(as_pattern(matrix))
    heights, widths = ({labels[k]: block.shape[k] for labels, block in blocks.items()} for k in (0, 1))
    if any(block.shape != (heights[down], widths[across]) for (down, across), block in blocks.items()):
        raise ValueError("the blocks of an output must have the same height, and those of an input the same width")
    whole = sp.block_array([[blocks.get((down, across)) for across in widths] for down in heights])
    rows, columns = ([Leaf(label, (size,), 0) for label, size in sizes.items()] for sizes in (heights, widths))
    return plain_panel(as_pattern(whole))._replace(blocks=(rows, columns))


def _labeled_blocks(value: Any, keys: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[str, str], sp.csr_array]]:
    """Those of ``format="blocks"`` know their labels. Any others must be in a dict of dicts, by output and input."""
    if sp.issparse(value) and hasattr(value, "_labels"):
        yield value._labels, as_pattern(value)
    elif len(keys) == 2 and None not in keys and (sp.issparse(value) or isinstance(value, np.ndarray)):
        yield (f"output[{keys[0]!r}]", f"input[{keys[1]!r}]"), as_pattern(value)
    elif sp.issparse(value):
        raise TypeError("blocks must be a result of format='blocks', or a dict of dicts of matrices")
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _labeled_blocks(item, (*keys, key))
    elif is_record(value):
        for item in attributes_of(value).values():
            if hasattr(item, "_labels") or not sp.issparse(item):  # a constant field may be a matrix too
                yield from _labeled_blocks(item, (*keys, None))
    elif isinstance(value, tuple | list) and value and not np.isscalar(value[0]):
        for item in value:
            yield from _labeled_blocks(item, (*keys, None))


def label_blocks(ax: Any, rows: Sequence[Leaf], columns: Sequence[Leaf]) -> None:
    """Names in place of numbers, on each axis that has several blocks or one that is named."""
    box, points = ax.get_window_extent(), 72 / ax.figure.dpi
    for leaves, axis, length in (rows, ax.yaxis, box.height * points), (columns, ax.xaxis, box.width * points):
        labels, sizes = _grouped([leaf for leaf in leaves if leaf.size], int(length // _LINE_HEIGHT))
        if not labels or (len(labels) == 1 and len(steps_of(labels[0])) == 1):
            if labels and axis is ax.xaxis:
                axis.set_label_text(labels[0])
            continue
        labels, ends = shortened(labels), np.cumsum(sizes)
        scale, widest = ends[-1] / length, _LETTER_WIDTH * (max(map(len, labels)) + 1)
        is_upright = axis is ax.xaxis and widest * len(labels) > length
        gap = scale * (widest if axis is ax.xaxis and not is_upright else _LINE_HEIGHT)
        axis.set_ticks(_apart(ends - np.array(sizes) / 2, gap, ends[-1]) - 0.5, labels, rotation=90 * is_upright)
        axis.set_ticks(ends[:-1] - 0.5, minor=True)
        axis.remove_overlapping_locs = False
        axis.set_tick_params(which="major", length=0, pad=6)
        axis.set_tick_params(which="minor", length=5)
        for end in ends[:-1]:
            (ax.axvline if axis is ax.xaxis else ax.axhline)(end - 0.5, color="0.3", linewidth=0.6, alpha=0.6)


def _grouped(leaves: Sequence[Leaf], most: int) -> tuple[list[str], list[int]]:
    """The labels and sizes of the blocks. If they are too many to read, those of the containers that hold them."""
    if len(leaves) <= most:
        return [leaf.label for leaf in leaves], [leaf.size for leaf in leaves]
    for depth in range(max(len(steps_of(leaf.label)) for leaf in leaves) - 1, 0, -1):
        groups = groupby(leaves, lambda leaf, depth=depth: steps_of(leaf.label)[:depth])  # type: ignore[misc]
        sizes = [(".".join(steps), sum(leaf.size for leaf in group)) for steps, group in groups]
        if len(sizes) <= most:
            return [label for label, _ in sizes], [size for _, size in sizes]
    return [], []


def _apart(centers: np.ndarray, gap: float, end: float) -> np.ndarray:
    """Places near the centers, with at least this gap between them, and within ``[0, end]``."""
    offsets = gap * np.arange(len(centers))
    return np.clip(np.maximum.accumulate(centers - offsets), 0, max(end - offsets[-1], 0)) + offsets
