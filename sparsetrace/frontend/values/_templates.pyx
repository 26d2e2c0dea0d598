"""Spares a loop over small arrays all but the first lowerings of each call in its body.

A lowering that inspects no value adds nodes that depend only on the call's *form*: the function, the shapes and the
constants, and which cells are the same. So the second call of a form leaves a template, from which later ones are copied.
A lowering may also test conditions. Its template then serves the calls in which they come out alike.
"""

cimport cython
cimport numpy as cnp
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memchr, memcpy

from sparsetrace.frontend.values._adoption cimport context_of, is_fresh, stand_in_for
from sparsetrace.frontend.values._values cimport ArrayCore, Context, TracerScalar
from sparsetrace.rules.inline cimport CONSTANT, KNOWN, TIED
from sparsetrace.tape._recording cimport Mark, Recording

import numpy as np

from sparsetrace.frontend.values._adoption import Adopted, owner_of
from sparsetrace.tape._recording import Template

cnp.import_array()

cdef enum:
    # Past these, a lowering's array operations are about as quick.
    MOST_CELLS = 256
    MOST_BYTES = 8192  # of a form
    MOST_NODES = 4096

    MOST_FORMS = 1024
    FREE_MISSES = 3  # of a template, besides one for each call that it has served
    DEEPEST = 6
    IMMUTABLE = 1 << 8  # the flag of a type
    SLOTS = 2 * MOST_CELLS

cdef tuple BY_IDENTITY = (str, bool, type(None), type(Ellipsis), np.ufunc)
cdef object ndarray = np.ndarray, generic = np.generic, CELL = np.dtype(np.int32)


@cython.final
cdef class Form:
    """A call's form, spelled out, and its distinct cells. Each ``add`` gives False if the call has no form."""

    cdef Context context
    cdef bint minds_ties
    cdef char text[MOST_BYTES]
    cdef int32_t cells[MOST_CELLS]
    cdef short places[SLOTS]  # a hash table of those, counted from 1
    cdef Py_ssize_t length, n_cells
    cdef list named  # what the text has the addresses of
    cdef list arrays  # of cells

    def __cinit__(self):
        self.named, self.arrays = [], []

    cdef inline bint add_bytes(self, const void *source, Py_ssize_t size) noexcept:
        if size > MOST_BYTES - self.length:
            return False
        memcpy(self.text + self.length, source, size)
        self.length += size
        return True

    cdef inline bint add_number(self, int64_t number) noexcept:
        return self.add_bytes(&number, sizeof(number))

    cdef inline bint add_name(self, value) except -1:
        self.named.append(value)
        return self.add_number(<size_t><void *>value)

    cdef bint add(self, value, int depth) except -1:
        cdef double real
        kind = type(value)
        if not self.add_number(<size_t><void *>kind):
            return False
        if kind is TracerScalar:
            return self.add_scalar(value)
        if kind is Adopted or isinstance(value, ArrayCore):
            return self.add_array(stand_in_for(value) if kind is Adopted else value)
        if kind is tuple or kind is list:
            return self.add_all(value, depth)
        if kind is dict:
            return self.add_all([*value, *value.values()] if value else (), depth)
        if kind is slice:
            return self.add_all((value.start, value.stop, value.step), depth)
        if kind is float:
            real = value
            return self.add_bytes(&real, sizeof(real))
        if kind is int:
            return -(1 << 62) < value < 1 << 62 and self.add_number(value)
        if kind is ndarray:
            return context_of(value, 0) is None and self.add_numbers(value)
        if kind is complex or (issubclass(kind, generic) and kind is value.dtype.type):
            return self.add_numbers(cnp.PyArray_FROM_O(value))
        is_fixed = kind in BY_IDENTITY or isinstance(value, np.dtype) or (kind is type and value.__flags__ & IMMUTABLE)
        return is_fixed and self.add_name(value)

    cdef bint add_all(self, items, int depth) except -1:
        if depth == DEEPEST or not self.add_number(len(items)):
            return False
        for item in items:
            if not self.add(item, depth + 1):
                return False
        return True

    cdef bint add_layout(self, cnp.ndarray array) except -1:
        cdef Py_ssize_t size = cnp.PyArray_NDIM(array) * sizeof(cnp.npy_intp)
        return (
            self.add_name(array.descr)
            and self.add_number(2 * size + cnp.PyArray_ISWRITEABLE(array))
            and (not size or self.add_bytes(cnp.PyArray_DIMS(array), size) and self.add_bytes(cnp.PyArray_STRIDES(array), size))
        )

    cdef bint add_numbers(self, cnp.ndarray array) except -1:
        if not cnp.PyArray_ISNUMBER(array) or cnp.PyArray_NBYTES(array) > MOST_BYTES or not self.add_layout(array):
            return False
        array = cnp.PyArray_GETCONTIGUOUS(array)
        return self.add_bytes(cnp.PyArray_DATA(array), cnp.PyArray_NBYTES(array))

    cdef bint add_scalar(self, TracerScalar scalar) except -1:
        if scalar.context is not self.context or not self.add_number(2 * <int>scalar.code + scalar.builtin):
            return False
        return self.add_cell(scalar.node) if scalar.boxed is None else self.add_cells(scalar.boxed)

    cdef bint add_array(self, ArrayCore array) except -1:
        return array.context is self.context and self.add_number(<int>array.code) and self.add_cells(array.cells)

    cdef bint add_cells(self, cnp.ndarray array) except -1:
        cdef Py_ssize_t count = cnp.PyArray_NBYTES(array) // sizeof(int32_t), k
        if count > MOST_CELLS or not self.add_layout(array):
            return False
        self.arrays.append(array)
        array = cnp.PyArray_GETCONTIGUOUS(array)
        for k in range(count):
            if not self.add_cell((<int32_t *>cnp.PyArray_DATA(array))[k]):
                return False
        return True

    cdef inline bint add_cell(self, int32_t cell) except -1:
        cdef Recording tape = self.context.tape
        cdef size_t slot = (<uint32_t>tape.node(cell) * 2654435761u >> 16) % SLOTS
        while self.places[slot] and self.cells[self.places[slot] - 1] != cell:
            slot = (slot + 1) % SLOTS
        if not self.places[slot]:
            if self.n_cells == MOST_CELLS:
                return False
            self.cells[self.n_cells] = cell
            self.n_cells += 1
            self.places[slot] = self.n_cells
        cdef int certainty = tape.nodes.certainties[cell]
        if certainty == TIED and self.minds_ties:
            return False
        cdef short facts = 4 * self.places[slot] + (KNOWN if certainty == TIED else certainty)
        if not self.add_bytes(&facts, sizeof(facts)):
            return False
        return certainty != CONSTANT or self.add_bytes(tape.nodes.values + cell, sizeof(double))

    cdef inline bytes key(self):
        return self.text[: self.length]

    cdef inline bytes given(self):
        return (<char *>self.cells)[: self.n_cells * sizeof(int32_t)]


@cython.final
cdef class Precedent:
    """What the calls of one form give. Unless that is their first argument or a template's result, they are lowered."""

    cdef list named
    cdef object template, array_type, kind
    cdef bint is_settled, gives_first, is_builtin
    cdef Py_ssize_t surplus  # of hits over misses

    cdef result(self, Context context, cnp.ndarray cells):
        if self.array_type is not None:
            return self.array_type(context, cells, self.kind)
        return context.scalar(cells if self.kind == "c" else cells.item(), self.kind, self.is_builtin)


@cython.final
cdef class Templates:
    """See the stub."""

    cdef dict precedents
    cdef bint minds_ties
    cdef int depth
    cdef readonly Py_ssize_t hits

    def __cinit__(self, bint minds_ties):
        self.precedents, self.minds_ties = {}, minds_ties

    def call(self, Context context not None, function, args, kwargs):
        cdef Recording tape = context.tape
        if tape is None or context.is_joining or context.open_logs:
            return self.lowered(context, function, args, kwargs)
        cdef Form form = self.form_of(context, function, args, kwargs)
        cdef Precedent precedent = None if form is None else self.precedent_for(form)
        cdef Py_ssize_t start = tape.size
        if precedent is not None and precedent.gives_first:
            return args[0]
        if precedent is not None and precedent.template is not None:
            cells = precedent.template.repeat(tape, form.given())
            if cells is not None and not self.meets_tie(tape, start):
                self.hits += 1
                precedent.surplus += 1
                return precedent.result(context, cells)
            precedent.surplus -= 1
            if precedent.surplus < -FREE_MISSES:
                precedent.template = None  # a miss leaves nodes that nothing uses
        if precedent is None or precedent.is_settled:
            return self.lowered(context, function, args, kwargs)
        return self.settle(precedent, form, function, args, kwargs)

    cdef lowered(self, Context context, function, args, kwargs):
        self.depth += 1
        try:
            if context.memo is None:
                return context.lower(function, args, kwargs)
            return context.memo.call(context, function, args, kwargs)
        finally:
            self.depth -= 1

    cdef Form form_of(self, Context context, function, args, kwargs):
        cdef Form form = Form()
        form.context, form.minds_ties = context, self.minds_ties
        # A memo may skip a lowering with all the calls in it, and must see the same calls of the user's either way.
        form.add_number(8 * <int>context.order + 4 * context.watching + 2 * (self.depth > 0) + context.tests_booleans)
        return form if form.add_name(function) and form.add(args, 0) and form.add(kwargs, 0) else None

    cdef Precedent precedent_for(self, Form form):
        """None for the first call of a form."""
        key = form.key()
        cdef Precedent precedent = self.precedents.get(key), first
        if precedent is None:
            if len(self.precedents) >= MOST_FORMS:  # mostly of calls whose constants never recur
                settled = {other: each for other, each in self.precedents.items() if (<Precedent>each).is_settled}
                self.precedents = settled if 2 * len(settled) < MOST_FORMS else {}
            self.precedents[key] = first = Precedent()
            first.named = form.named
        return precedent

    cdef settle(self, Precedent precedent, Form form, function, args, kwargs):
        """Lower a call, and keep its template if it has done nothing but add nodes and guards, and give a fresh result."""
        cdef Context context = form.context
        cdef Recording tape = context.tape
        cdef Mark mark = Mark(tape)
        precedent.is_settled = True
        result = self.lowered(context, function, args, kwargs)
        if context.tape is None or tape.inspections != mark.inspections or self.meets_tie(tape, mark.size):
            return result
        cdef Form after = self.form_of(context, function, args, kwargs)
        if after is None or (after.key(), after.given()) != (form.key(), form.given()):
            return result
        if args and result is args[0] and tape.size == mark.size and len(tape.guards) == mark.n_guards and len(form.arrays) == 1:
            precedent.gives_first = type(result) is Adopted or isinstance(result, ArrayCore)
            return result
        if type(result) is TracerScalar:
            cells, precedent.is_builtin = np.asarray(result.cell, None if result.kind == "c" else CELL), result.builtin
        elif isinstance(result, ArrayCore) and is_fresh(result.cells, [owner_of(array) for array in form.arrays]):
            cells, precedent.array_type = result.cells, type(result)
        else:
            return result
        if tape.size - mark.size + tape.n_coefficients - mark.n_coefficients + cells.size <= MOST_NODES:
            try:
                precedent.kind, precedent.template = result.kind, Template(tape, mark, form.given(), cells)
            except KeyError:
                pass  # the nodes use others than the call's own, such as another thread's
        return result

    cdef inline bint meets_tie(self, Recording tape, Py_ssize_t start) noexcept:
        return self.minds_ties and memchr(tape.nodes.certainties + start, TIED, tape.size - start) != NULL
