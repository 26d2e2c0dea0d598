/* A stretch is a range of nodes of one operation whose operands are evenly spaced, as array operations leave them. */
#ifndef SPARSETRACE_STRETCHES_H
#define SPARSETRACE_STRETCHES_H

#include <stddef.h>
#include <stdint.h>

#include "rules.h"

/* Node `start + k` has the operands `operands[side] + k * steps[side]`, which all come before `start`. */
typedef struct {
    int32_t start, stop, operands[2], steps[2];
} Stretch;

#define EACH_NODE(value) for (ptrdiff_t k = 0; k < count; k++) out[k] = value
#define STRETCH_OF(operator)                                        \
    if (a_step == 1 && b_step == 1) EACH_NODE(a[k] operator b[k]);  \
    else if (a_step == 1 && !b_step) EACH_NODE(a[k] operator b[0]); \
    else if (!a_step && b_step == 1) EACH_NODE(a[0] operator b[k]); \
    else EACH_NODE(a[k * a_step] operator b[k * b_step]);           \
    break

static inline void evaluate_stretch(int op, const Stretch *stretch, double *values) {
    ptrdiff_t count = stretch->stop - stretch->start, a_step = stretch->steps[0], b_step = stretch->steps[1];
    const double *a = values + stretch->operands[0], *b = values + stretch->operands[1];
    double *__restrict out = values + stretch->start;
    switch (op) {
    case OP_add: STRETCH_OF(+);
    case OP_subtract: STRETCH_OF(-);
    case OP_multiply: STRETCH_OF(*);
    case OP_divide: STRETCH_OF(/);
    case OP_square: EACH_NODE(a[k * a_step] * a[k * a_step]); break;
    default: EACH_NODE(rule_value(op, a[k * a_step], b[k * b_step]));
    }
}

#endif
