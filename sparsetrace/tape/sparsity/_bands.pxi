# The quick way to a Hessian that lies on a few diagonals. Part of _stencils.pyx.
#
# A Hessian pairs the inputs behind the operands of each nonlinear node that reaches an output. Along a run of such
# nodes the inputs move in step, so each pair traces a stretch of one diagonal. A row notes its diagonals in one word.

cdef enum:
    MOST_DIAGONALS = 64
    CURVED = DAA | DAB | DBB

# Nodes with one operation, and evenly spaced operands.
cdef struct Run:
    int32_t start, length


cdef inline bint is_read(int partials, int side) noexcept nogil:
    return partials & ((DB | DAB | DBB) if side else (DA | DAA | DAB))


cdef void mark_operands(uint8_t *live, Run run, const int32_t *operands) noexcept nogil:
    """Pass liveness from the nodes of a run to one operand of each."""
    cdef uint8_t *users = live + run.start
    cdef uint8_t *used = live + operands[0]
    cdef int64_t step = operands[1] - operands[0] if run.length > 1 else 0, k = run.length
    if step == 1 and used + run.length <= users:
        for k in range(run.length):
            used[k] |= users[k]
    elif step == 1 and used + 1 == users:  # a sum
        while k and not users[k - 1]:
            k -= 1
        memset(used, True, k)
    elif step == 0:
        used[0] |= memchr(users, True, run.length) != NULL
    else:
        for k in range(run.length - 1, -1, -1):
            used[k * step] |= users[k]


@cython.final
cdef class Bands:
    cdef ShiftedRows left, right  # for the first operands, and for the second
    cdef const uint8_t[::1] codes, partials_of_code
    cdef const int32_t *operands[2]
    cdef int32_t[:, ::1] runs
    cdef uint8_t[::1] live
    cdef uint64_t[::1] masks
    cdef int64_t offsets[MOST_DIAGONALS]
    cdef int64_t n_inputs, n_runs, n_diagonals, n_searches

    def __init__(self, links):
        whole = links.graph.first, links.graph.second, b""
        self.left, self.right = ShiftedRows(links, whole), ShiftedRows(links, whole)
        self.codes, self.partials_of_code, self.n_inputs = links.codes, links.partials_of_code, links.graph.n_inputs
        self.operands[0], self.operands[1] = &self.left.first[0], &self.left.second[0]
        self.runs = np.empty((FREE_RUNS + len(links.codes) // SHORTEST_MEAN_RUN + 1, 2), np.int32)

    cdef bint find_runs(self) noexcept nogil:
        """False if they are short, or if the tape has dots or is malformed."""
        cdef int64_t node = self.n_inputs, size = self.codes.shape[0], length, stop, end
        cdef int partials, side
        while node < size:
            partials, length = self.partials_of_code[self.codes[node]], 1
            if partials & TERMS or self.n_runs > FREE_RUNS + node // SHORTEST_MEAN_RUN - 1:
                return False
            end = stop = 1
            while end == stop and node + length < size:
                stop = min(size - node, length + min(8 * length + 24, LONGEST_CHECK))
                end = all_alike(&self.codes[0], Track(node, 1), length, stop)
                for side in range(2):
                    if is_read(partials, side):
                        end = evenly_spaced(self.operands[side], Track(node, 1), length, end)
                length = end
            for side in range(2):
                if is_read(partials, side) and not precedes(self.operands[side] + node, node, length):
                    return False
            if partials:
                self.runs[self.n_runs, 0], self.runs[self.n_runs, 1] = node, length
                self.n_runs += 1
            node += length
        return True

    cdef bint sweep_back(self) noexcept nogil:
        """Find the live nodes and the diagonals of the nonlinear ones. False if these are too many or too short."""
        cdef Run run
        cdef Py_ssize_t k
        cdef int partials
        for k in range(self.n_runs - 1, -1, -1):
            run = Run(self.runs[k, 0], self.runs[k, 1])
            partials = self.partials_of_code[self.codes[run.start]]
            self.mark(run, partials)
            if partials & CURVED and not self.add_run(run, partials):
                return False
        return True

    cdef void mark(self, Run run, int partials) noexcept nogil:
        cdef uint8_t *live = &self.live[0]
        cdef const int32_t *first = self.operands[0] + run.start
        cdef const int32_t *second = self.operands[1] + run.start
        cdef int64_t k
        # What the first operands do within the run is settled before the second ones read it, but not the reverse.
        if partials & DA and partials & DB and second[run.length - 1] >= run.start:
            for k in range(run.length - 1, -1, -1):
                live[first[k]] |= live[run.start + k]
                live[second[k]] |= live[run.start + k]
            return
        if partials & DA:
            mark_operands(live, run, first)
        if partials & DB:
            mark_operands(live, run, second)

    cdef bint add_run(self, Run run, int partials) noexcept nogil:
        cdef int64_t node = run.start, stop = run.start + run.length, end = node, length
        while node < stop:
            if node == end:
                end = node + alike_stretch(&self.live[node], stop - node)
            if not self.live[node]:
                node = end
                continue
            self.n_searches += 1
            if self.n_searches > FREE_RUNS + self.n_inputs // SHORTEST_MEAN_RUN:
                return False
            length = end - node
            if partials & (DAA | DAB):
                length = self.left.find(self.operands[0] + node, length)
            if length and partials & (DAB | DBB):
                length = self.right.find(self.operands[1] + node, length)
            if not length:
                return False
            if not self.moves_in_step(partials):
                length = 1
            if (
                (partials & DAA and not self.add_pairs(self.left, self.left, length))
                or (partials & DBB and not self.add_pairs(self.right, self.right, length))
                or (partials & DAB and not self.add_pairs(self.left, self.right, length))
                or (partials & DAB and not self.add_pairs(self.right, self.left, length))
            ):
                return False
            node += length
        return True

    cdef bint moves_in_step(self, int partials) noexcept nogil:
        cdef int64_t least = INT32_MAX, most = -INT32_MAX, k
        for k in range(self.left.width if partials & (DAA | DAB) else 0):
            least, most = min(least, self.left.front[k].step), max(most, self.left.front[k].step)
        for k in range(self.right.width if partials & (DAB | DBB) else 0):
            least, most = min(least, self.right.front[k].step), max(most, self.right.front[k].step)
        return least >= most

    cdef bint add_pairs(self, ShiftedRows rows, ShiftedRows columns, int64_t length) noexcept nogil:
        cdef uint64_t *masks
        cdef uint64_t bits
        cdef int64_t i, j, k, step, offset, diagonal
        for i in range(rows.width):
            bits = 0
            for j in range(columns.width):
                offset, diagonal = columns.front[j].node - rows.front[i].node, 0
                while diagonal < self.n_diagonals and self.offsets[diagonal] != offset:
                    diagonal += 1
                if diagonal == MOST_DIAGONALS:
                    return False
                self.offsets[diagonal], self.n_diagonals = offset, max(self.n_diagonals, diagonal + 1)
                bits |= 1ULL << diagonal
            masks, step = &self.masks[rows.front[i].node], rows.front[i].step
            for k in range(length):
                masks[k * step] |= bits
        return True

    cdef rows(self, int64_t max_entries):
        indptr = np.empty(self.n_inputs + 1, np.int32)
        cdef int32_t[::1] starts = indptr
        cdef const uint64_t *masks = &self.masks[0]
        cdef int32_t offsets[MOST_DIAGONALS]
        cdef int64_t row, k, entries = 0, width = 0
        cdef uint64_t mask = 0
        starts[0] = 0
        for row in range(self.n_inputs):
            if masks[row] != mask:
                mask = masks[row]
                width = count_bits(<uint32_t>mask) + count_bits(mask >> 32)
            entries += width
            starts[row + 1] = <int32_t>entries
        if entries > max_entries:
            return None
        indices = np.empty(entries + 1, np.int32)
        cdef int32_t[::1] columns = indices
        cdef const Py_ssize_t[::1] order = np.argsort([self.offsets[k] for k in range(self.n_diagonals)])
        cdef int32_t *column = &columns[0]
        mask = width = 0
        for row in range(self.n_inputs):
            if masks[row] != mask:
                mask, width = masks[row], 0
                for k in range(self.n_diagonals):
                    if mask >> order[k] & 1:
                        offsets[width] = self.offsets[order[k]]
                        width += 1
            for k in range(width):
                column[k] = row + offsets[k]
            column += width
        return indices[:entries], indptr


cdef inline bint precedes(const int32_t *operands, int64_t node, int64_t length) noexcept nogil:
    """Whether each of these evenly spaced operands lies before its node."""
    cdef int64_t step = <int64_t>operands[1] - operands[0] if length > 1 else 0
    return 0 <= operands[0] < node and 0 <= operands[0] + (length - 1) * step < node + length - 1


cdef inline int64_t alike_stretch(const uint8_t *array, int64_t most) noexcept nogil:
    cdef int64_t length = 1, stop = 1
    while length == stop < most:
        stop = min(most, 8 * length + 24)
        length = all_alike(array, Track(0, 1), length, stop)
    return length


def banded_rows(links, int64_t max_entries):
    """The Hessian pattern as ``(indices, indptr)``, or None if it is not found this way, or is too large."""
    codes, outputs, n_inputs = links.codes, links.graph.outputs, links.graph.n_inputs
    if not 0 < n_inputs < len(codes):
        return None
    cdef Bands bands = Bands(links)
    cdef bint is_found
    with nogil:
        is_found = bands.find_runs()
    if not is_found:
        return None
    live = np.zeros(len(codes), np.uint8)
    live[outputs] = True
    bands.live, bands.masks = live, np.zeros(n_inputs, np.uint64)
    with nogil:
        is_found = bands.sweep_back()
    return bands.rows(min(max_entries, INT32_MAX - 1)) if is_found else None
