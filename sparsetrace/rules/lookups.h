/* Lookup tables, which a rule names by a number: the place of the table's length in the store. Its entries follow.
 *
 * The store belongs to _lookups.pyx. It only grows and never moves, so a number holds on any tape and in any thread.
 */
#ifndef SPARSETRACE_LOOKUPS_H
#define SPARSETRACE_LOOKUPS_H

#include <Python.h>
#include <math.h>
#include <stdint.h>

#define LOOKUP_CAPSULE "sparsetrace.rules._lookups.store"
enum { LOOKUP_CAPACITY = 1 << 22 }; /* in doubles */

static const double *lookup_store;

/* Each kernel that evaluates rules calls this as it is imported. */
static inline int import_lookups(void) {
    PyObject *module = PyImport_ImportModule("sparsetrace.rules._lookups");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "store") : NULL;
    lookup_store = capsule ? (const double *)PyCapsule_GetPointer(capsule, LOOKUP_CAPSULE) : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    return lookup_store ? 0 : -1;
}

/* The length of a table, or 0 for a number that can name none. Numbers are rounded, since the check jitters them. */
static inline int64_t lookup_length(double table, const double **entries) {
    if (!lookup_store || !(table >= 0 && table < LOOKUP_CAPACITY - 1)) return 0;
    int64_t place = (int64_t)(table + 0.5);
    double length = lookup_store[place];
    *entries = lookup_store + place + 1;
    return length >= 1 && length < LOOKUP_CAPACITY - place ? (int64_t)length : 0;
}

/* An index past either end gives the entry at that end. */
static inline double look_up(double index, double table) {
    const double *entries;
    int64_t length = lookup_length(table, &entries);
    if (!length || index != index) return NAN;
    return entries[index <= 0 ? 0 : index >= length - 1 ? length - 1 : (int64_t)(index + 0.5)];
}

/* How many entries of a sorted table are no greater than x. As in NumPy, NaN comes after them all. */
static inline double bisect(double x, double table) {
    const double *entries;
    int64_t count = lookup_length(table, &entries), low = 0;
    if (!count) return NAN;
    for (; count > 1; count -= count / 2) low += x < entries[low + count / 2] ? 0 : count / 2;
    return (double)(low + !(x < entries[low]));
}

#endif
