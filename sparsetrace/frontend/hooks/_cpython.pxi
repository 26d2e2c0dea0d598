# Part of _hooks.pyx: the insides of CPython that it touches.

cdef extern from "Python.h":
    ctypedef object (*vectorcallfunc)(object, PyObject *const *, size_t, PyObject *)
    ctypedef object (*ternaryfunc)(object, object, PyObject *)
    ctypedef object (*newfunc)(PyTypeObject *, object, PyObject *)
    ctypedef int (*getbufferproc)(object, Py_buffer *, int) except -1
    ctypedef object (*binaryfunc)(object, object)
    ctypedef object (*ssizeargfunc)(object, Py_ssize_t)
    ctypedef int (*objobjargproc)(object, object, PyObject *) except -1
    ctypedef object (*descrgetfunc)(object, PyObject *, PyObject *)
    ctypedef int (*inquiry)(object) except -1
    ctypedef Py_hash_t (*hashfunc)(PyObject *) except -1
    ctypedef PyObject *(*iternextfunc)(object) noexcept
    ctypedef object (*getter)(object, void *)
    ctypedef int (*setter)(object, PyObject *, void *) except -1

    ctypedef struct PyMappingMethods:
        binaryfunc mp_subscript
        objobjargproc mp_ass_subscript
    ctypedef struct PySequenceMethods:
        ssizeargfunc sq_item
    ctypedef struct PyNumberMethods:
        ternaryfunc nb_power
        binaryfunc nb_add, nb_subtract, nb_multiply, nb_true_divide, nb_remainder
        inquiry nb_bool
    ctypedef struct PyBufferProcs:
        getbufferproc bf_getbuffer
    ctypedef struct TypeSlots "PyTypeObject":
        PyBufferProcs *tp_as_buffer
        Py_ssize_t tp_vectorcall_offset
        ternaryfunc tp_call
        newfunc tp_new
        hashfunc tp_hash
        descrgetfunc tp_descr_get
        iternextfunc tp_iternext
        PyNumberMethods *tp_as_number
        PyMappingMethods *tp_as_mapping
        PySequenceMethods *tp_as_sequence
    TypeSlots *slots_of "Py_TYPE"(object)

    ctypedef struct PyMethodDef:
        ternaryfunc ml_meth
        int ml_flags
    ctypedef struct PyCFunctionObject:
        PyMethodDef *m_ml
        PyObject *m_self
    ctypedef struct PyMethodDescrObject:
        PyMethodDef *d_method
        vectorcallfunc vectorcall
    ctypedef struct PyWrapperDescrObject:
        void *d_wrapped
    ctypedef struct PyGetSetDef:
        getter get
        setter set
        void *closure
    ctypedef struct PyGetSetDescrObject:
        PyGetSetDef *d_getset
    enum: METH_COEXIST, METH_FASTCALL, METH_KEYWORDS, METH_METHOD, METH_O, METH_VARARGS
    Py_ssize_t PyVectorcall_NARGS(size_t)
    object PyCFunction_NewEx(PyMethodDef *, PyObject *, PyObject *)
    bint PyIter_Check(object)
    bint PyModule_Check(PyObject *)

    ctypedef struct Py_tss_t
    Py_tss_t *PyThread_tss_alloc()
    int PyThread_tss_create(Py_tss_t *)
    void *PyThread_tss_get(Py_tss_t *)
    int PyThread_tss_set(Py_tss_t *, void *)

cdef extern from "native.h":
    ctypedef object (*entry_point)(object, void *, void *, void *)
    object (*method_handler)(int, object, void *, void *, void *)
    entry_point entry_points[]
    int ENTRY_POINTS
    bint called_by_extension()
    bint has_spare_binding(object)
