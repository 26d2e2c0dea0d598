"""The rule table, for Python."""

from sparsetrace.rules.inline cimport *

import_lookups()


cdef int checked(int op) except -1:
    if not 0 <= op < RULE_COUNT:
        raise ValueError(f"no rule has the code {op}")
    return op


def rows():
    return [(RULE_NAMES[op].decode(), RULE_ARITY[op], RULE_PARTIALS[op], rule_jumps(op)) for op in range(RULE_COUNT)]


def value(int op, double a, double b):
    return rule_value(checked(op), a, b)


def derivatives(int op, double a, double b):
    cdef double d[5]
    cdef double y = rule_value(checked(op), a, b)
    rule_first(op, a, b, y, &d[0])
    rule_second(op, a, b, y, &d[2])
    return d[0], d[1], d[2], d[3], d[4]
