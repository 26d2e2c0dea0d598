/* Evaluates a stretch of a graph in vector instructions, without reading each node's operands. */
#ifndef SPARSETRACE_STRETCHES_H
#define SPARSETRACE_STRETCHES_H

#include <stddef.h>
#include <string.h>

#include "rules.h"

/* Whether `count` operands, at the spacing of the first two, all come before the node `start`. */
static inline int precede(const int32_t *operands, ptrdiff_t start, ptrdiff_t count) {
    int64_t last = operands[start] + (count - 1) * ((int64_t)operands[start + 1] - operands[start]);
    return (uint64_t)operands[start] < (uint64_t)start && (uint64_t)last < (uint64_t)start;
}

#define EACH_NODE(value) for (ptrdiff_t j = 0; j < count; j++) out[j] = value
#define STRETCH_OF(operator)                                           \
    if (a_step == 1 && b_step == 1) EACH_NODE(a[j] operator b[j]);     \
    else if (a_step == 1 && !b_step) EACH_NODE(a[j] operator *b);      \
    else if (!a_step && b_step == 1) EACH_NODE(*a operator b[j]);      \
    else EACH_NODE(a[j * a_step] operator b[j * b_step]);              \
    return 1

/* Returns 0, with nothing done, unless the nodes are all of one of the commonest operations. */
static inline int evaluate_stretch(
    const uint8_t *ops, const int32_t *first, const int32_t *second, double *values, ptrdiff_t start, ptrdiff_t count
) {
    if (count < 2 || !precede(first, start, count) || !precede(second, start, count)) return 0;
    if (memcmp(ops + start, ops + start + 1, count - 1)) return 0;
    ptrdiff_t a_step = first[start + 1] - first[start], b_step = second[start + 1] - second[start];
    const double *a = values + first[start], *b = values + second[start];
    double *__restrict out = values + start;
    switch (ops[start]) {
    case OP_add: STRETCH_OF(+);
    case OP_subtract: STRETCH_OF(-);
    case OP_multiply: STRETCH_OF(*);
    case OP_divide: STRETCH_OF(/);
    case OP_square: EACH_NODE(a[j * a_step] * a[j * a_step]); return 1;
    }
    return 0;
}

#endif
