# Records products with constant matrices as dots. Part of _recording.pyx.


# A row of the matrix, without the zeros that are skipped.
cdef struct Row:
    Py_ssize_t columns  # where its list is, which it shares with the row before if they are alike
    Py_ssize_t coefficients


@cython.final
cdef class Contraction:
    """One call of ``contract``. Each matrix goes on the tape once, and serves all its lines."""

    cdef Recording tape
    cdef const int32_t[::1] cells, columns
    cdef const double[::1] entries
    cdef const int64_t[::1] bounds
    cdef Py_ssize_t n_matrices, n_lines, n_rows, n_columns
    cdef bint is_dense, skips_cells, skips_entries, has_skipped
    cdef Row *rows
    cdef int32_t *lists  # of columns, each after its length
    cdef int32_t *kept  # the places in such a list whose cells give terms

    def __cinit__(self, Recording tape, lines, coefficients, layout, bint skip_zeros):
        self.tape, self.cells, self.entries = tape, tape.flat(lines), coefficients.ravel()
        self.n_matrices, self.n_lines, self.n_columns = lines.shape
        self.is_dense, self.skips_cells = layout is None, skip_zeros
        self.skips_entries = tape.drop_zeros or (skip_zeros and self.is_dense)
        if self.is_dense:
            n_matrices, self.n_rows, n_columns = coefficients.shape
            if n_matrices != self.n_matrices or n_columns != self.n_columns:
                raise ValueError("the matrices do not fit the lines")
        else:
            self.bounds, self.columns = layout
            self.n_rows = self.bounds.shape[0] - 1
            self.check_layout()
        cdef Py_ssize_t most_entries = self.n_rows * self.n_columns if self.is_dense else self.entries.shape[0]
        # Only the pages that are written to take up memory.
        self.rows = <Row *>resized(NULL, (self.n_rows + 1) * sizeof(Row))
        self.lists = <int32_t *>resized(NULL, (most_entries + self.n_rows + 1) * sizeof(int32_t))
        self.kept = <int32_t *>resized(NULL, (most_entries + 1) * sizeof(int32_t))

    def __dealloc__(self):
        free(self.rows)
        free(self.lists)
        free(self.kept)

    cdef int check_layout(self) except -1:
        cdef Py_ssize_t count = self.entries.shape[0], k
        cdef bint is_wrong = self.n_matrices != 1 or self.n_rows < 0 or self.columns.shape[0] != count
        if not is_wrong:
            is_wrong = self.bounds[0] != 0 or self.bounds[self.n_rows] != count
            for k in range(self.n_rows):
                is_wrong |= self.bounds[k] > self.bounds[k + 1]
            for k in range(count):
                is_wrong |= <size_t>self.columns[k] >= <size_t>self.n_columns
        if is_wrong:
            raise ValueError("the layout does not fit the matrix and the lines")
        return 0

    cdef tuple record(self):
        result = np.empty((self.n_matrices, self.n_lines, self.n_rows), np.int32)
        cdef int32_t[:, :, ::1] out = result
        cdef Py_ssize_t matrix, line
        for matrix in range(self.n_matrices if self.n_lines and self.n_rows else 0):
            self.write_matrix(matrix)
            for line in range(self.n_lines):
                self.write_line((matrix * self.n_lines + line) * self.n_columns, &out[matrix, line, 0])
                if (matrix + line) % 64 == 63:
                    PyErr_CheckSignals()
        return result, self.has_skipped

    cdef int write_matrix(self, Py_ssize_t matrix) except -1:
        cdef Recording tape = self.tape
        cdef Py_ssize_t row, start, length, count, k, end = 0, last = -1
        cdef double *coefficients
        cdef int32_t *columns
        cdef bint keeps_all = not self.skips_entries, is_dense = self.is_dense, is_as_long
        for row in range(self.n_rows):
            start = (matrix * self.n_rows + row) * self.n_columns if is_dense else self.bounds[row]
            length = self.n_columns if is_dense else self.bounds[row + 1] - start
            tape.reserve_terms(0, length)
            coefficients, columns, count = tape.nodes.coefficients + tape.n_coefficients, self.lists + end, 0
            for k in range(length):
                if keeps_all or self.entries[start + k] != 0:
                    coefficients[count] = self.entries[start + k]
                    count += 1
                    columns[count] = k if is_dense else self.columns[start + k]
            columns[0] = count
            is_as_long = last >= 0 and self.lists[last] == count
            if not is_as_long or memcmp(self.lists + last, columns, (count + 1) * sizeof(int32_t)):
                last, end = end, end + count + 1
            self.rows[row] = Row(last, tape.n_coefficients)
            self.has_skipped |= count < length
            tape.n_coefficients += count
            tape.fit_limit(0)
        return 0

    cdef int write_line(self, Py_ssize_t start, int32_t *out) except -1:
        cdef Recording tape = self.tape
        cdef Nodes *nodes = &tape.nodes
        cdef const int32_t *columns = NULL
        cdef Py_ssize_t row, operands = 0, coefficients, count = 0, k
        cdef int certainty = CONSTANT
        cdef double value
        cdef int32_t node
        tape.reserve(self.n_rows)
        for row in range(self.n_rows):
            if columns != self.lists + self.rows[row].columns:
                columns, operands = self.lists + self.rows[row].columns, tape.n_operands
                certainty = self.write_operands(columns, start)
                count = nodes.operands[operands]
            coefficients = self.rows[row].coefficients
            if count < columns[0]:
                tape.reserve_terms(0, count)
                for k in range(count):
                    nodes.coefficients[tape.n_coefficients + k] = nodes.coefficients[coefficients + self.kept[k]]
                coefficients, tape.n_coefficients = tape.n_coefficients, tape.n_coefficients + count
            value = 0
            if count and certainty != UNKNOWN:
                value = dot_value(nodes.operands + operands, nodes.coefficients + coefficients, nodes.values)
            out[row] = node = write_leaf(nodes, tape.size, OP_constant, certainty, value)
            if certainty != CONSTANT:
                nodes.ops[node], nodes.first[node], nodes.second[node] = OP_dot, operands, coefficients
            tape.size += 1
        return tape.fit_limit(0)

    cdef int write_operands(self, const int32_t *columns, Py_ssize_t start) except -1:
        """List the cells of a line that give terms, and return their certainty."""
        self.tape.reserve_terms(columns[0] + 1, 0)
        cdef const uint8_t *certainties = self.tape.nodes.certainties
        cdef const double *values = self.tape.nodes.values
        cdef int32_t *operands = self.tape.nodes.operands + self.tape.n_operands
        cdef int32_t cell, count = 0, k
        cdef int certainty = CONSTANT
        for k in range(columns[0]):
            cell = self.cells[start + columns[k + 1]]
            if certainties[cell] == CONSTANT and self.skips_cells and values[cell] == 0:
                self.has_skipped = True
                continue
            certainty = max(certainty, certainties[cell])
            self.kept[count] = k
            count += 1
            operands[count] = cell
        operands[0] = count
        self.tape.n_operands += count + 1
        return certainty


cdef int append_coefficients(Nodes *nodes, Py_ssize_t size, Py_ssize_t count) except -1:
    """Move the coefficients behind the values of the nodes, where a graph has them."""
    if size + count > nodes.capacity:
        nodes.values = <double *>resized(nodes.values, (size + count) * sizeof(double))
    if count:
        memcpy(nodes.values + size, nodes.coefficients, count * sizeof(double))
    if count > SPARE_NODES:
        free(nodes.coefficients)  # its capacity stays, so this memory is never spare
        nodes.coefficients = NULL
    return 0
