"""A matrix as a block for each output and input, nested as those are."""

from collections.abc import Callable, Iterator
from itertools import accumulate, product
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.sparsity import rows_of
from sparsetrace.frontend.arguments.structure import Leaf, layout_of, map_structure
from sparsetrace.patterns.matrices import unchecked_csr


def in_blocks(
    pattern: sp.csr_array, outer: Any, inner: Any, named: Callable[[str], str]
) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """The position of each entry, block after block, and what makes the blocks from entries in that order.

    ``outer`` and ``inner`` are the structures of the rows and of the columns, and ``named`` puts the label of an input
    in the user's terms. Each block has the labels of its row and its column as ``_labels``, for pictures.
    """
    downs, acrosses = layout_of(outer), layout_of(inner)
    rows, columns = rows_of(pattern), pattern.indices
    homes = _owners(downs)[rows] * len(acrosses) + _owners(acrosses)[columns]
    order = np.argsort(homes, kind="stable")
    bounds = np.searchsorted(homes[order], np.arange(len(downs) * len(acrosses) + 1)).tolist()
    rows, columns = rows[order], columns[order]
    parts, names = {}, {leaf.label: named(leaf.label) for leaf in acrosses}
    for home, ((down, top), (across, left)) in enumerate(product(_with_starts(downs), _with_starts(acrosses))):
        entries = slice(bounds[home], bounds[home + 1])
        indptr = np.searchsorted(rows[entries], np.arange(top, top + down.size + 1))
        parts[down, across] = entries, columns[entries] - left, indptr.astype(columns.dtype)

    def wrap(data: np.ndarray) -> Any:
        def block(down: Leaf, across: Leaf) -> sp.csr_array:
            entries, indices, indptr = parts[down, across]
            matrix = unchecked_csr(data[entries], indices.copy(), indptr.copy(), (down.size, across.size))
            matrix._labels = names.get(down.label, down.label), names[across.label]
            return matrix

        return map_structure(lambda down: map_structure(lambda across: block(down, across), inner), outer)

    positions = np.empty(pattern.nnz, np.int32)
    positions[order] = np.arange(pattern.nnz)
    return positions, wrap


def _with_starts(layout: list[Leaf]) -> Iterator[tuple[Leaf, int]]:
    return zip(layout, accumulate((leaf.size for leaf in layout), initial=0), strict=False)


def _owners(layout: list[Leaf]) -> np.ndarray:
    """For each number, the position of its leaf."""
    return np.repeat(np.arange(len(layout)), np.array([leaf.size for leaf in layout], np.intp))
