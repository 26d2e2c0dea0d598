"""Makes sparse matrices of one structure. SciPy's constructor would check each, at many times the cost."""

cimport cython
cimport numpy as cnp
from cpython.object cimport PyObject_GenericGetDict

cnp.import_array()

cdef object NEW = object.__new__


@cython.final
cdef class Copier:
    cdef object kind
    cdef dict attributes
    cdef cnp.ndarray first, second
    cdef bint has_coords

    def __cinit__(self, model):
        self.kind, self.attributes = type(model), vars(model) | {"data": None}
        self.has_coords = model.format == "coo"
        self.first, self.second = model.coords if self.has_coords else (model.indices, model.indptr)

    def __call__(self, data):
        matrix = NEW(self.kind)
        # Python 3.13 does not see the attributes of a dict that is put in place of the object's own.
        cdef dict attributes = PyObject_GenericGetDict(matrix, NULL)
        attributes.update(self.attributes)
        first, second = cnp.PyArray_Copy(self.first), cnp.PyArray_Copy(self.second)
        attributes["data"] = data
        if self.has_coords:
            attributes["coords"] = first, second
        else:
            attributes["indices"], attributes["indptr"] = first, second
        return matrix
