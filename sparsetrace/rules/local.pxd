"""Which partial derivatives a local pattern keeps."""

from libc.math cimport INFINITY, fabs, pow

from sparsetrace.rules.inline cimport DAA, DBB, OP_power, RULE_PARTIALS, rule_local_partials


cdef inline bint is_extreme(double a) noexcept nogil:
    """Whether its fourth power may be out of range."""
    return 0 < fabs(a) < 1e-70 or 1e70 < fabs(a) < INFINITY


cdef inline int kept_partials(int op, double a, int a_certainty, double b, int b_certainty) noexcept nogil:
    """Far from 1, a curve's derivative may be zero by underflow alone. The sweeps, in wide numbers, still find it."""
    if RULE_PARTIALS[op] & (DAA | DBB) and (is_extreme(a) or is_extreme(b)):
        return RULE_PARTIALS[op]
    if op == OP_power and a != 0 and fabs(pow(a, b)) < 1e-70:
        return RULE_PARTIALS[op]
    return rule_local_partials(op, a, a_certainty, b, b_certainty)
