"""First-fit coloring kernels.

Vertices left out of ``order`` keep the color -1. A kernel that would need more than ``limit`` colors returns None.
"""

from libc.stdint cimport int32_t, int64_t, uint64_t

import numpy as np

from ._common cimport answer_interrupt, bit, lowest_bit, scramble


def distance_two(columns, rows, const int32_t[::1] order, const int32_t[::1] wishes=None):
    """Give each column that has an entry the least color that none of its rows holds yet.

    A row keeps the colors it holds as a bit mask, so the time is linear in the entries. With ``wishes``, a first
    pass grants each column the color it asks for if that is free, and the rest are colored afterwards.
    """
    cdef const int32_t[::1] start = columns.indptr, row_at = columns.indices
    result = np.full(start.shape[0] - 1, -1, np.int32)
    cdef int32_t[::1] colors = result
    cdef uint64_t[::1] held = np.zeros(len(rows.indptr) - 1, np.uint64)
    cdef int32_t[::1] overflow = np.empty(order.shape[0], np.int32)
    cdef Py_ssize_t step, k, overflowed = 0
    cdef int32_t column, color
    cdef uint64_t taken
    cdef bint wishing
    for wishing in [False] if wishes is None else [True, False]:
        with nogil:
            for step in range(order.shape[0]):
                answer_interrupt(step)
                column = order[step]
                if colors[column] >= 0 or start[column] == start[column + 1]:
                    continue
                taken = 0
                for k in range(start[column], start[column + 1]):
                    taken |= held[row_at[k]]
                if wishing:
                    color = wishes[column]
                    if not 0 <= color < 64 or taken & bit(color):
                        continue
                elif ~taken:
                    color = lowest_bit(~taken)
                else:
                    overflow[overflowed] = column
                    overflowed += 1
                    continue
                colors[column] = color
                for k in range(start[column], start[column + 1]):
                    held[row_at[k]] |= bit(color)
    if overflowed:
        color_overflow(columns, rows, overflow[:overflowed], colors)
    return result


cdef color_overflow(columns, rows, const int32_t[::1] order, int32_t[::1] colors):
    """Go on with colors from 64 up.

    A mask of every color for every row could take quadratic memory, so only long rows have one and short rows are
    scanned. Searching the masks from their start could take quadratic time, so a search resumes where the last column
    with the same long rows stopped, or past the full words of any one of them.
    """
    cdef const int32_t[::1] start = columns.indptr, row_at = columns.indices
    cdef const int32_t[::1] row_start = rows.indptr, column_at = rows.indices
    lengths = np.diff(rows.indptr)
    most_conflicts = np.diff(np.r_[0, np.cumsum(lengths[columns.indices], dtype=np.int64)][columns.indptr]).max()
    cdef Py_ssize_t words = min(order.shape[0], most_conflicts) // 64 + 2
    is_long = lengths >= words // 4
    cdef int32_t[::1] mask_of = np.where(is_long, np.cumsum(is_long) - 1, -1).astype(np.int32)
    cdef uint64_t[:, ::1] masks = np.zeros((np.count_nonzero(is_long), words), np.uint64)
    cdef int32_t[::1] full_words = np.ones(masks.shape[0], np.int32)
    cdef uint64_t[::1] scanned = np.zeros(words, np.uint64), resume_key = np.zeros(4096, np.uint64)
    cdef int32_t[::1] scanned_by = np.full(words, -1, np.int32), resume_word = np.ones(4096, np.int32)
    cdef int32_t[::1] own_masks = np.empty(np.diff(columns.indptr).max(), np.int32)
    cdef Py_ssize_t step, k, j, word, count
    cdef int32_t column, color, mask
    cdef uint64_t taken, key
    cdef bint all_full
    with nogil:
        for step in range(order.shape[0]):
            answer_interrupt(step)
            column, word, count, key = order[step], 1, 0, 0
            for k in range(start[column], start[column + 1]):
                mask = mask_of[row_at[k]]
                if mask >= 0:
                    own_masks[count] = mask
                    count += 1
                    word = max(word, full_words[mask])
                    key = scramble(key + mask + 1)
                    continue
                for j in range(row_start[row_at[k]], row_start[row_at[k] + 1]):
                    color = colors[column_at[j]]
                    if color >= 64:
                        if scanned_by[color >> 6] != column:
                            scanned_by[color >> 6], scanned[color >> 6] = column, 0
                        scanned[color >> 6] |= bit(color)
            if resume_key[key & 4095] == key:
                word = max(word, resume_word[key & 4095])
            all_full = True
            while True:
                taken = 0
                for k in range(count):
                    taken |= masks[own_masks[k], word]
                if all_full:
                    resume_key[key & 4095], resume_word[key & 4095] = key, word
                    all_full = not ~taken
                if scanned_by[word] == column:
                    taken |= scanned[word]
                if ~taken:
                    break
                word += 1
            color = colors[column] = 64 * word + lowest_bit(~taken)
            for k in range(count):
                mask = own_masks[k]
                masks[mask, word] |= bit(color)
                while not ~masks[mask, full_words[mask]]:
                    full_words[mask] += 1


cdef struct StarMasks:
    uint64_t near  # colors of the neighbors
    uint64_t twice  # colors of two or more neighbors
    uint64_t hubs  # colors of the neighbors that have a second neighbor of this vertex's color


def star(graph, order, int32_t limit):
    """Give each vertex the least color that leaves no edge in one color and no path of four vertices in two.

    The rules are those of Gebremedhin, Tarafdar, Manne and Pothen (2007), with bit masks in place of their walk over
    the neighbors' neighbors. A vertex that fits none of 64 colors waits for a round with the next 64.
    """
    cdef const int32_t[::1] start = graph.indptr, neighbor = graph.indices
    cdef Py_ssize_t size = start.shape[0] - 1
    result = np.full(size, -1, np.int32)
    cdef int32_t[::1] colors = result, waiting = np.array(order, np.int32)
    cdef int32_t[::1] met_by = np.full(size + 64, -1, np.int32), repeated_at = np.full(size + 64, -1, np.int32)
    cdef uint64_t[:, ::1] storage = np.zeros((size + 1, 3), np.uint64)
    cdef StarMasks* masks = <StarMasks*> &storage[0, 0]
    cdef Py_ssize_t step, k, j, remaining = waiting.shape[0], postponed
    cdef int32_t v, w, other, color, base = 0
    cdef uint64_t taken, own
    with nogil:
        while remaining:
            postponed = 0
            for step in range(remaining):
                v = waiting[step]
                answer_interrupt(step, start[v + 1] - start[v])
                taken = masks[v].near
                for k in range(start[v], start[v + 1]):
                    other = colors[neighbor[k]]
                    if other >= 0:
                        if met_by[other] == v:
                            repeated_at[other] = v
                        met_by[other] = v
                for k in range(start[v], start[v + 1]):
                    w = neighbor[k]
                    other = colors[w]
                    if other >= 0:
                        met_by[other] = -1
                        taken |= masks[w].near if repeated_at[other] == v else masks[w].hubs
                if not ~taken:
                    waiting[postponed] = v
                    postponed += 1
                    continue
                color = base + lowest_bit(~taken)
                if color >= limit:
                    with gil:
                        return None
                own = bit(color)
                for k in range(start[v], start[v + 1]):
                    w = neighbor[k]
                    other = colors[w]
                    if other >= 0 and repeated_at[other] == v:
                        masks[w].hubs |= own
                    if masks[w].near & own:
                        if other >= base:
                            masks[v].hubs |= bit(other)
                            if not masks[w].twice & own:  # w has just become a hub: tell its first spoke
                                j = start[w]
                                while colors[neighbor[j]] != color:
                                    j += 1
                                masks[neighbor[j]].hubs |= bit(other)
                        masks[w].twice |= own
                    masks[w].near |= own
                colors[v] = color
            remaining = postponed
            base += 64
            if remaining:
                storage[:, :] = 0
    return result


cdef struct TreeNode:
    int32_t color  # the other color of the tree
    int32_t parent  # at a root, minus the size of the tree
    int32_t visitor


cdef inline int32_t find_root(TreeNode* nodes, int32_t node) noexcept nogil:
    while nodes[node].parent >= 0:
        if nodes[nodes[node].parent].parent >= 0:
            nodes[node].parent = nodes[nodes[node].parent].parent
        node = nodes[node].parent
    return node


cdef inline int32_t tree_of(TreeNode* nodes, int32_t first, int32_t* count, int32_t color) noexcept nogil:
    """The root of the tree that joins a vertex, whose nodes start at ``first``, to ``color``; or a new one."""
    cdef int32_t node
    for node in range(first, first + count[0]):
        if nodes[node].color == color:
            return find_root(nodes, node)
    node = first + count[0]
    count[0] += 1
    nodes[node].color, nodes[node].parent, nodes[node].visitor = color, -1, -1
    return node


def acyclic(graph, const int32_t[::1] order, int32_t limit):
    """Give each vertex the least color that leaves no edge in one color and no cycle in two.

    As in Gebremedhin, Tarafdar, Manne and Pothen (2007), disjoint sets hold the two-colored trees. Here a vertex has
    one node for each color around it, and only neighbors that share a color are searched, as no others close a cycle.
    """
    cdef const int32_t[::1] start = graph.indptr, neighbor = graph.indices
    cdef Py_ssize_t size = start.shape[0] - 1
    result = np.full(size, -1, np.int32)
    cdef int32_t[::1] colors = result, node_count = np.zeros(size, np.int32)
    cdef int32_t[::1] banned_for = np.full(size + 1, -1, np.int32), repeated_at = np.full(size + 1, -1, np.int32)
    cdef int32_t[:, ::1] storage = np.empty((neighbor.shape[0] + 1, 3), np.int32)
    cdef TreeNode* nodes = <TreeNode*> &storage[0, 0]
    cdef Py_ssize_t step, k
    cdef int32_t v, w, other, color, node, root, joined
    with nogil:
        for step in range(order.shape[0]):
            v = order[step]
            answer_interrupt(step, start[v + 1] - start[v])
            for k in range(start[v], start[v + 1]):
                other = colors[neighbor[k]]
                if other >= 0:
                    if banned_for[other] == v:
                        repeated_at[other] = v
                    banned_for[other] = v
            for k in range(start[v], start[v + 1]):
                w = neighbor[k]
                if colors[w] >= 0 and repeated_at[colors[w]] == v:
                    for node in range(start[w], start[w] + node_count[w]):
                        if banned_for[nodes[node].color] != v:
                            root = find_root(nodes, node)
                            if nodes[root].visitor == v:
                                banned_for[nodes[node].color] = v
                            nodes[root].visitor = v
            color = 0
            while banned_for[color] == v:
                color += 1
            if color >= limit:
                with gil:
                    return None
            for k in range(start[v], start[v + 1]):
                w = neighbor[k]
                if colors[w] >= 0:
                    root = tree_of(nodes, start[w], &node_count[w], color)
                    joined = tree_of(nodes, start[v], &node_count[v], colors[w])
                    if nodes[root].parent > nodes[joined].parent:
                        root, joined = joined, root
                    nodes[root].parent += nodes[joined].parent
                    nodes[joined].parent = root
            colors[v] = color
    return result
