/* Far from 1, the derivatives of a power or a logarithm leave the range of a double long before their products with
 * the tangents do: at a = 1e160, that of log(a) is 1e-160, and the second is lost. Such a step takes its derivatives
 * by its operands in a *unit* of their own size, and divides the tangents by that unit.
 */
#ifndef SPARSETRACE_UNITS_H
#define SPARSETRACE_UNITS_H

#include "rules.h"

static inline int has_unit(int op, int active) {
    switch (op) {
    case OP_divide: return (active & DB) != 0;
    case OP_power: return active == DA;
    case OP_reciprocal: case OP_sqrt: case OP_cbrt: case OP_log: case OP_log2: case OP_log10: case OP_log1p:
    case OP_arctan: case OP_arctan2: case OP_arcsinh: case OP_arccosh: return active != 0;
    }
    return 0;
}

static inline int is_far_from_one(double a) { return !(fabs(a) > 1e-100 && fabs(a) < 1e100) && isnormal(a); }

/* For y of a constant degree in a, given its slope by log(a). */
static inline double in_own_unit(double a, double degree, double slope, double *first, double *second) {
    /* The unit that makes the first derivative 1 keeps all products in range, if it is in range itself. */
    double unit = isnormal(first[0]) ? 1 / first[0] : a;
    first[0] = isnormal(first[0]) ? 1 : slope;
    second[0] = (degree - 1) * first[0] * (unit / a);
    return unit;
}

/* Returns the unit, and rewrites the derivatives in it. It is 1 wherever they are in range as they are. */
static inline double choose_unit(int op, double a, double b, double y, int order, double *first, double *second) {
    int is_ratio = op == OP_divide || op == OP_arctan2;
    double unit = op == OP_divide ? b : op == OP_arctan2 && fabs(b) > fabs(a) ? b : a;
    /* A root brings even a subnormal number back into range, as in the norm of a tiny vector. */
    if (!is_far_from_one(unit) && !(fpclassify(unit) == FP_SUBNORMAL && !is_ratio && isnormal(first[0]))) return 1;
    if (is_ratio) {
        if (order == 1 && isnormal(first[0]) && isnormal(first[1])) return 1;
        rule_first(op, a / unit, b / unit, y, first);
        rule_second(op, a / unit, b / unit, y, second);
        return unit;
    }
    if (!isnormal(y) || isnormal(order == 1 ? first[0] : second[0])) return 1;
    switch (op) {
    case OP_power: return in_own_unit(a, b, b * y, first, second);
    case OP_reciprocal: return in_own_unit(a, -1, -y, first, second);
    case OP_sqrt: return in_own_unit(a, 0.5, y / 2, first, second);
    case OP_cbrt: return in_own_unit(a, 1.0 / 3, y / 3, first, second);
    case OP_log: case OP_log2: case OP_log10: return in_own_unit(a, 0, a * first[0], first, second);
    }
    /* The rest are powers or logarithms only for large operands. */
    if (fabs(a) < 1) return 1;
    return op == OP_arctan ? in_own_unit(a, -1, 1 / a, first, second) : in_own_unit(a, 0, sign(a), first, second);
}

#endif
