# The declarations of rules.h, for kernels to cimport.
from libc.stdint cimport uint8_t


cdef extern from "lookups.h":
    int import_lookups() except -1


cdef extern from "rules.h" nogil:
    enum:
        DA, DB, DAA, DAB, DBB
        CONSTANT, KNOWN, TIED, UNKNOWN
        NO_SHORTCUT, IS_FIRST, IS_ZERO, IS_ONE, IS_SQUARE
        RULE_COUNT
        OP_constant, OP_input, OP_parameter
        OP_add, OP_subtract, OP_multiply, OP_divide, OP_negative, OP_positive, OP_square, OP_power, OP_absolute
        OP_less, OP_less_equal, OP_greater, OP_greater_equal, OP_equal, OP_not_equal
        OP_logical_not, OP_logical_xor, OP_keep_if, OP_displacement, OP_opaque

    const char *const RULE_NAMES[]
    const uint8_t RULE_ARITY[]
    const uint8_t RULE_PARTIALS[]

    double rule_value(int op, double a, double b)
    void rule_first(int op, double a, double b, double y, double *out)
    void rule_second(int op, double a, double b, double y, double *out)
    bint rule_jumps(int op)
    int rule_certainty(int op, double a, double b, double y, int operands)
    int rule_local_partials(int op, double a, int a_certainty, double b, int b_certainty)
    int rule_shortcut(int op, bint constant_is_second, double c, bint drop_zeros)
    bint rule_has_shortcut(int op, bint drop_zeros)
