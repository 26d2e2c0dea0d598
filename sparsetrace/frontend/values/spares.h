/* A loop over scalars makes and drops an object for every operation, so the memory of a few is kept at hand.
 * Cython's own free lists do not serve a subtype. */
#ifndef SPARSETRACE_SPARES_H
#define SPARSETRACE_SPARES_H

#include <Python.h>

enum { MOST_SPARES = 64 };
static void *spares[MOST_SPARES];
static int n_spares;

static PyObject *take_spare(PyTypeObject *type, Py_ssize_t items) {
    return n_spares ? PyObject_Init(spares[--n_spares], type) : PyType_GenericAlloc(type, items);
}

static void keep_spare(void *object) {
    if (n_spares < MOST_SPARES) spares[n_spares++] = object;
    else PyObject_Free(object);
}

/* For one type only, which is final and unknown to the garbage collector. */
static void keep_spares_of(PyObject *type) {
    ((PyTypeObject *)type)->tp_alloc = take_spare;
    ((PyTypeObject *)type)->tp_free = keep_spare;
}

#endif
