/* The rule table as C functions, for every kernel to inline. */
#ifndef SPARSETRACE_RULES_H
#define SPARSETRACE_RULES_H

#include "lookups.h"

#include <math.h>
#include <stdint.h>

/* Partials: the derivatives of y = op(a, b) that may be nonzero. */
enum { DA = 1, DB = 2, DAA = 4, DAB = 8, DBB = 16, JUMP = 32, CURVE = DA | DAA, SURFACE = 31 };

/* What is known of a value. A result is known no better than its operands. */
enum {
    CONSTANT, /* the same whatever the arguments are */
    KNOWN,    /* known at the given point */
    TIED,     /* known, but at or after a jump, so that it may be quite different nearby */
    UNKNOWN   /* may be anything */
};

/* What an operation with one constant operand comes down to. */
enum { NO_SHORTCUT, IS_FIRST, IS_ZERO, IS_ONE, IS_SQUARE };

enum {
#define RULE(name, ...) OP_##name,
#include "table.h"
#undef RULE
    RULE_COUNT
};

#define RULE(name, ...) #name,
static const char *const RULE_NAMES[] = {
#include "table.h"
};
#undef RULE

#define RULE(name, arity, ...) arity,
static const uint8_t RULE_ARITY[] = {
#include "table.h"
};
#undef RULE

#define RULE(name, arity, partials, ...) (partials) & SURFACE,
static const uint8_t RULE_PARTIALS[] = {
#include "table.h"
};
#undef RULE

#define LN2 0.693147180559945309417
#define LN10 2.302585092994045684018
#define RADIAN 0.017453292519943295769

static inline double sign(double a) { return a != a ? a : (a > 0) - (a < 0); }
static inline double share(double a, double b) { return a > b ? 1 : a == b ? 0.5 : 0; }
static inline double expit(double a) { return 1 / (1 + exp(-a)); }
static inline double bell(double a) { return expit(a) * expit(-a); }
static inline double gauss(double a) { return 1.128379167095512573896 * exp(-a * a); }
static inline double power(double a, double b) { return b == 2 ? a * a : b == 1 ? a : pow(a, b); }
static inline double scale(double a, double b) { return ldexp(a, (int)fmax(-1e5, fmin(b, 1e5))); }

/* A product and a quotient that a zero first operand makes zero, whatever the second is. */
static inline double times(double a, double b) { return a == 0 ? 0 : a * b; }
static inline double ratio(double a, double b) { return a == 0 ? 0 : a / b; }

static inline double logaddexp(double a, double b) {
    return a == b ? a + LN2 : fmax(a, b) + log1p(exp(-fabs(a - b)));
}

static inline double binade(double a) {
    int exponent = 0;
    if (isfinite(a)) frexp(a, &exponent);
    return exponent;
}

/* Python's % and //. */
static inline double modulo(double a, double b) {
    double rest = fmod(a, b);
    return rest == 0 ? copysign(0, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline double quotient(double a, double b) {
    double rest = fmod(a, b), whole = rint((a - rest) / b) - (rest != 0 && (rest < 0) != (b < 0));
    return b == 0 ? a / b : whole == 0 ? copysign(0, a / b) : whole;
}

static inline double rule_value(int op, double a, double b) {
    switch (op) {
#define RULE(name, arity, partials, value, ...) case OP_##name: return value;
#include "table.h"
#undef RULE
    }
    return NAN;
}

/* out = (dy/da, dy/db) */
static inline void rule_first(int op, double a, double b, double y, double *out) {
    switch (op) {
#define RULE(name, arity, partials, value, da, db, ...) case OP_##name: out[0] = da; out[1] = db; return;
#include "table.h"
#undef RULE
    }
    out[0] = out[1] = NAN;
}

/* out = (d2y/da2, d2y/dadb, d2y/db2) */
static inline void rule_second(int op, double a, double b, double y, double *out) {
    switch (op) {
#define RULE(name, arity, partials, value, da, db, daa, dab, dbb, edge) \
    case OP_##name: out[0] = daa; out[1] = dab; out[2] = dbb; return;
#include "table.h"
#undef RULE
    }
    out[0] = out[1] = out[2] = NAN;
}

static inline int rule_at_edge(int op, double a, double b, double y) {
    switch (op) {
#define RULE(name, arity, partials, value, da, db, daa, dab, dbb, edge) case OP_##name: return edge;
#include "table.h"
#undef RULE
    }
    return 0;
}

static inline int rule_jumps(int op) {
    switch (op) {
#define RULE(name, arity, partials, ...) case OP_##name: return ((partials) & JUMP) != 0;
#include "table.h"
#undef RULE
    }
    return 0;
}

/* The certainty of y, given the lesser certainty of its operands. */
static inline int rule_certainty(int op, double a, double b, double y, int operands) {
    return operands == KNOWN && rule_jumps(op) && rule_at_edge(op, a, b, y) ? TIED : operands;
}

/* The partials that hold at a point: a derivative that is exactly zero there, and is no edge, drops out. */
static inline int rule_local_partials(int op, double a, int a_certainty, double b, int b_certainty) {
    int partials = RULE_PARTIALS[op], a_holds = a_certainty <= KNOWN, b_holds = b_certainty <= KNOWN;
    double y, d[5];
    if (!partials) return 0;
    if (!a_holds || !b_holds) {
        if ((op == OP_multiply || op == OP_keep_if) && b_holds && b == 0) partials &= ~DA;
        if (op == OP_multiply && a_holds && a == 0) partials &= ~DB;
        return partials;
    }
    y = rule_value(op, a, b);
    if (rule_at_edge(op, a, b, y)) return partials;
    rule_first(op, a, b, y, d);
    rule_second(op, a, b, y, d + 2);
    for (int k = 0; k < 5; k++)
        if (d[k] == 0) partials &= ~(1 << k);
    return partials;
}

/* For an operation with exactly one constant operand, whose value is c. */
static inline int rule_shortcut(int op, int constant_is_second, double c, int drop_zeros) {
    switch (op) {
    case OP_multiply: return drop_zeros && c == 0 ? IS_ZERO : NO_SHORTCUT;
    case OP_divide: return drop_zeros && c == 0 && !constant_is_second ? IS_ZERO : NO_SHORTCUT;
    case OP_logical_and: return c == 0 ? IS_ZERO : NO_SHORTCUT;
    case OP_logical_or: return c != 0 ? IS_ONE : NO_SHORTCUT;
    case OP_keep_if: return !constant_is_second ? NO_SHORTCUT : c != 0 ? IS_FIRST : IS_ZERO;
    case OP_power:
        return !constant_is_second ? NO_SHORTCUT : c == 0 ? IS_ONE : c == 1 ? IS_FIRST : c == 2 ? IS_SQUARE : NO_SHORTCUT;
    }
    return NO_SHORTCUT;
}

static inline int rule_has_shortcut(int op, int drop_zeros) {
    return rule_shortcut(op, 0, 0, drop_zeros) || rule_shortcut(op, 1, 0, drop_zeros) || rule_shortcut(op, 1, 1, drop_zeros);
}

#endif
