"""Immutable sets of indices and of index pairs, whose unions are put off. The empty set is None.

Copying a set at each step of a long sum would take quadratic time, and never copying would keep the
whole computation in memory. So a union only notes its two sides, its *base* (the largest finished
set below it) and its *debt* (the work to add the rest), and is carried out once the debt is in
proportion to the base.
"""

cimport cython
from libc.stdint cimport int64_t, uint64_t

from pyroaring import BitMap

cdef enum:
    FREE_DEBT = 64
    SMALL_DEBT = 16
    # A product with at most this many rows is not worth keeping whole.
    THIN = 4
    MAX_BLOCKS = 8

cdef uint64_t visits = 0
cdef list graveyard = []
cdef bint burying = False


cdef void bury(first, second) noexcept:
    """Hold two references until the caller has dropped its own, so that freeing a chain is a loop.

    Call it with the references to hand over, clear them, and call it again with None.
    """
    global burying
    if first is not None:
        graveyard.append(first)
        graveyard.append(second)
    elif not burying:
        burying = True
        while graveyard:
            graveyard.pop()
        burying = False


@cython.no_gc
cdef class LazySet:
    def __dealloc__(self):
        if self.left is not None:
            bury(self.left, self.right)
            self.left = self.right = None
            bury(None, None)

    cdef LazySet blank(self):
        """A new set of the same kind."""
        raise NotImplementedError

    cdef int merge(self, list leaves) except -1:
        """Set the content and size to those of the union of finished sets."""
        raise NotImplementedError

    cdef list leaves(self, bint share):
        """The finished sets below this one. With ``share``, a long union that was walked before counts as one."""
        global visits
        cdef list found = [], pending = [self]
        cdef LazySet node
        visits += 1
        while pending:
            node = pending.pop()
            if node.visit == visits:
                continue
            if node.content is not None or share and node.visit and node.debt > SMALL_DEBT and node is not self:
                found.append(node)
            else:
                pending.append(node.right)
                pending.append(node.left)
            node.visit = visits
        return found

    cdef int settle(self, bint share=True) except -1:
        cdef LazySet leaf
        if self.content is None:
            leaves = self.leaves(share)
            for leaf in leaves:
                leaf.settle(False)
            self.merge(leaves)
            self.left = self.right = self.base = None
            self.debt = 0
        return 0


cdef inline LazySet base_of(LazySet node):
    return node if node.base is None else node.base


cdef LazySet join(LazySet a, LazySet b):
    """The union of two sets of one kind."""
    if b is None or a is b:
        return a
    if a is None or a is b.left or a is b.right:
        return b
    if b is a.left or b is a.right:
        return a
    if a.size < b.size:
        a, b = b, a
    cdef LazySet union = a.blank()
    # The sides are settled, not the union: others may share them, and then share the work too.
    if a.debt + b.debt > FREE_DEBT + (a.size // 8 if type(a) is IndexSet else 2 * a.size):
        if a.debt > SMALL_DEBT:
            a.settle()
        if b.debt > SMALL_DEBT:
            b.settle()
        if a.size < b.size:
            a, b = b, a
    union.left, union.right, union.base, union.size = a, b, base_of(a), a.size
    union.debt = a.debt + b.debt + 1
    if base_of(b).content is not union.base.content:
        union.debt += b.size // 16 if type(a) is IndexSet else b.size
    return union


@cython.no_gc
cdef class IndexSet(LazySet):
    """A set of columns. Its content is one index or a bitmap, and its size is never more than the true one."""

    cdef LazySet blank(self):
        return IndexSet.__new__(IndexSet)

    cdef int merge(self, list leaves) except -1:
        cdef LazySet leaf
        cdef list indices = [], bitmaps = []
        for leaf in leaves:
            (indices if type(leaf.content) is int else bitmaps).append(leaf.content)
        merged = BitMap(indices)
        for bitmap in bitmaps:
            merged |= bitmap
        self.size = len(merged)
        for leaf in leaves:
            if leaf.size == self.size:
                self.content = leaf.content
                return 0
        if self.size > FREE_DEBT:
            merged.run_optimize()
        self.content = merged
        return 0

    cpdef bitmap(self):
        """The members. The bitmap is shared, and must not be changed."""
        self.settle()
        return BitMap((self.content,)) if type(self.content) is int else self.content

    def __len__(self):
        self.settle()
        return self.size


cdef IndexSet singleton(index):
    cdef IndexSet result = IndexSet.__new__(IndexSet)
    result.content, result.size = index, 1
    return result


def index_set(indices):
    cdef IndexSet result = IndexSet.__new__(IndexSet)
    result.content = BitMap(indices)
    result.size = len(result.content)
    return result if result.size else None


@cython.no_gc
cdef class PairSet(LazySet):
    """A set of unordered pairs of columns.

    Its content is ``(rows, blocks)``. A row ``i: B`` holds the pairs of ``i`` with the members of ``B``,
    and a block ``(A, B)`` those of all members of ``A`` with all of ``B``. A set that is sure to pass
    ``max_entries`` has the content False: that is an error only if it reaches an output.
    """

    cdef LazySet blank(self):
        cdef PairSet result = PairSet.__new__(PairSet)
        result.max_entries = self.max_entries
        return result

    cdef int merge(self, list leaves) except -1:
        cdef dict rows = {}
        cdef list blocks = []
        cdef LazySet leaf
        cdef IndexSet a, b
        self.size = 1
        for leaf in leaves:
            if leaf.content is False:
                self.content = False
                return 0
        for leaf in leaves:
            own_rows, own_blocks = leaf.content
            if own_rows:
                for i, b in (<dict>own_rows).items():
                    rows[i] = join(rows.get(i), b)
            for a, b in own_blocks:
                if len(a) <= THIN:
                    spread(rows, a, b)
                elif len(b) <= THIN:
                    spread(rows, b, a)
                elif <double>a.size * b.size > self.max_entries:
                    self.content = False
                    return 0
                else:
                    blocks.append((a, b) if a.size <= b.size else (b, a))
        blocks = prune(blocks, rows)
        for a, b in blocks:
            drop_covered(rows, a, b)
            drop_covered(rows, b, a)
        cdef int64_t entries = 0
        for b in rows.values():
            entries += b.size
        if entries > self.max_entries:
            self.content = False
        else:
            self.content, self.size = (rows, blocks), len(rows) + len(blocks)
        return 0

    def parts(self):
        """The rows and the blocks, or None if there are too many pairs."""
        self.settle()
        return self.content or None


cdef int spread(dict rows, IndexSet a, IndexSet b) except -1:
    a.settle()
    for i in (a.content,) if type(a.content) is int else a.content:
        rows[i] = join(rows.get(i), b)
    return 0


def area(block):
    return len(block[0]) * len(block[1])


cdef list prune(list blocks, dict rows):
    """Keep the few largest blocks, drop those that they cover, and spread the rest over the rows."""
    cdef list kept = []
    cdef IndexSet a, b, c, d
    for a, b in sorted(blocks, key=area, reverse=True):
        for c, d in kept:
            if within(a, c) and within(b, d) or within(a, d) and within(b, c):
                break
        else:
            if len(kept) < MAX_BLOCKS:
                kept.append((a, b))
            else:
                spread(rows, a, b)
    return kept


cdef bint within(IndexSet a, IndexSet b) except -1:
    """For settled sets, of which ``b`` is a side of a block."""
    if type(a.content) is int:
        return a.content in b.content
    return a.content is b.content or a.size <= b.size and a.content <= b.content


cdef int drop_covered(dict rows, IndexSet a, IndexSet b) except -1:
    cdef IndexSet row
    for i in [i for i in (rows if len(rows) < a.size else a.content) if i in rows and i in a.content]:
        row = rows[i]
        row.settle()
        if within(row, b):
            del rows[i]
    return 0


cpdef PairSet product(IndexSet a, IndexSet b, int64_t max_entries):
    """All pairs of a member of one set with a member of the other."""
    if a is None or b is None:
        return None
    cdef PairSet result = PairSet.__new__(PairSet)
    result.max_entries, result.size = max_entries, 1
    if a.size + a.debt > b.size + b.debt:
        a, b = b, a
    result.content = False if <double>a.size * b.size > max_entries else (None, ((a, b),))
    return result


def union(sets):
    """The union of any number of sets of one kind."""
    cdef LazySet total = None
    for member in sets:
        if total is not None and member is not None and type(member) is not type(total):
            raise TypeError("only sets of one kind can be joined")
        total = join(total, member)
    return total
