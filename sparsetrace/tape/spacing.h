/* Passes over the cells of an array operation, in the widest vector instructions at hand. */
#ifndef SPARSETRACE_SPACING_H
#define SPARSETRACE_SPACING_H

#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__)
#define VECTORISED static __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED static
#endif

static inline uint32_t gap_before(const int32_t *cell) { return (uint32_t)cell[0] - (uint32_t)cell[-1]; }

/* How many of two or more cells, from the first on, are evenly spaced in both arrays. */
VECTORISED ptrdiff_t evenly_spaced(const int32_t *a, const int32_t *b, ptrdiff_t count) {
    enum { BATCH = 32 };
    uint32_t a_gap = gap_before(a + 1), b_gap = gap_before(b + 1);
    ptrdiff_t k = 1;
    for (; k + BATCH <= count; k += BATCH) {
        uint32_t broken = 0;
        for (int j = 0; j < BATCH; j++) broken |= (gap_before(a + k + j) ^ a_gap) | (gap_before(b + k + j) ^ b_gap);
        if (broken) break;
    }
    while (k < count && gap_before(a + k) == a_gap && gap_before(b + k) == b_gap) k++;
    return k;
}

/* Widen a range to hold these cells. */
VECTORISED void widen(int64_t *low, int64_t *high, const int32_t *cells, ptrdiff_t count) {
    int32_t least = INT32_MAX, most = INT32_MIN;
    for (ptrdiff_t k = 0; k < count; k++) {
        least = cells[k] < least ? cells[k] : least;
        most = cells[k] > most ? cells[k] : most;
    }
    if (least < *low) *low = least;
    if (most > *high) *high = most;
}

#endif
