// The loops of a kernel. Each is plain code over blocks of eight, which the C++ compiler turns into vector
// instructions.
#pragma once

#include "expressions.hpp"
#include "range.hpp"

#ifdef __GNUC__
#define INLINED inline __attribute__((always_inline))
#else
#define INLINED inline
#endif

#if defined(__GNUC__) && !defined(__clang__)
#define EACH_LANE _Pragma("GCC ivdep") _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; lane++)
#else
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#endif

namespace sparsetrace {

// y[k] = compute(k), up to the end of the last block.
template <class Compute>
INLINED void fill_blocks(double *y, ptrdiff_t count, Compute compute) {
    for (ptrdiff_t start = 0; start < count; start += LANES) EACH_LANE y[start + lane] = compute(start + lane);
}

INLINED bool all_below(const double *values, ptrdiff_t count, double limit) {
    int64_t beyond = 0;
    for (ptrdiff_t k = 0; k < count; k++) beyond |= fabs(values[k]) < limit ? 0 : -1;
    return !beyond;
}

INLINED bool any_huge(const double *values, ptrdiff_t count) {
    int64_t found = 0;
    for (ptrdiff_t k = 0; k < count; k++) found |= is_huge(values[k]) ? -1 : 0;
    return found;
}

INLINED double logistic(double a, double decay) { return (a < 0 ? decay : 1) / (1 + decay); }

INLINED double absolute_product(double a, double b) {
    double product = a * b;
    return (a == 0) | (b == 0) ? 0 : product;
}

// 1 - z / (n (n + 1)) + z^2 / (n (n + 1) (n + 2) (n + 3)) - ..., with enough terms for z up to (pi / 4)^2.
template <int n>
INLINED double alternating_series(double z, double coefficient = 1) {
    if constexpr (n > 16)
        return coefficient;
    else
        return coefficient + z * alternating_series<n + 2>(z, -coefficient / (n * (n + 1)));
}

constexpr double LARGEST_QUICK_ANGLE = 1e6;

// sin(x + quarters * pi / 2), without a branch. NumPy has no vector loop for it. The reduction is Cody and Waite's:
// the first three parts of pi / 2 have so few bits that their multiples are exact.
INLINED double quick_sine(double x, uint64_t quarters) {
    constexpr double ROUNDER = 0x1.8p52;  // adding it leaves the nearest whole number in the last bits
    double shifted = x * 0.6366197723675814 + ROUNDER, n = shifted - ROUNDER;
    double r = x - n * 0x1.921fb544p0 - n * 0x1.0b4611a6p-34 - n * 0x1.3198a2ep-69 - n * 0x1.b839a252049c1p-104;
    double sine = r * alternating_series<2>(r * r), cosine = alternating_series<1>(r * r);
    uint64_t quadrant = bits_of(shifted) + quarters;
    double value = quadrant & 1 ? cosine : sine;
    return quadrant & 2 ? -value : value;
}

INLINED void fill_sines(double *y, const double *a, ptrdiff_t count, bool cosine) {
    if (all_below(a, count, LARGEST_QUICK_ANGLE))
        fill_blocks(y, count, [=](ptrdiff_t k) { return quick_sine(a[k], cosine); });
    else
        for (ptrdiff_t k = 0; k < count; k++) y[k] = cosine ? cos(a[k]) : sin(a[k]);
}

inline void call_numpy(int rule, double *y, const double *a, const double *b, intptr_t count) {
    const intptr_t strides[] = {sizeof *y, sizeof *y, sizeof *y};
    char *arrays[] = {(char *)a, RULE_ARITY[rule] == 2 ? (char *)b : (char *)y, (char *)y};
    numpy_loops[rule].function(arrays, &count, strides, numpy_loops[rule].data);
}

// Calls `apply(formula)` with the column of the rule table that has this code, as a function of a and b.
// Symbolic derivatives never become instructions, so they get no code.
template <class Apply>
INLINED void with_column(int code, Apply apply) {
    switch (code) {
#define CASE(name, column, value, formula)                                                         \
    case code_of(OP_##name, column):                                                               \
        if (auto written = FORMULA(formula); true) {                                               \
            if constexpr (!is_symbolic<decltype(written)>)                                         \
                apply([=](double a, double b) -> double { return written(a, b, double(value)); }); \
        }                                                                                          \
        break;
#define RULE(name, arity, partials, value, da, db, daa, dab, dbb, edge) \
    case code_of(OP_##name, VALUE):                                     \
        apply([](double a, double b) -> double { return value; });      \
        break;                                                          \
        CASE(name, BY_A, value, da)                                     \
        CASE(name, BY_B, value, db)                                     \
        CASE(name, BY_AA, value, daa)                                   \
        CASE(name, BY_AB, value, dab)                                   \
        CASE(name, BY_BB, value, dbb)
#include "table.h"
#undef RULE
#undef CASE
    }
}

}  // namespace sparsetrace
