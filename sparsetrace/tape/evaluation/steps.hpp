// The steps that the scheduler writes, and the sweeps run.
#pragma once

#include <cstddef>

#include "rules.h"

#ifdef __GNUC__
#define INLINED static inline __attribute__((always_inline))
#define OUTLINED __attribute__((noinline))
#define FLATTENED __attribute__((flatten))
#define PREFETCH(pointer) __builtin_prefetch(pointer)
#else
#define INLINED static inline
#define OUTLINED
#define FLATTENED
#define PREFETCH(pointer) ((void)0)
#endif

/* Where the loader can choose between versions of a function, one version uses wider vectors. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__)
#define VECTORISED static __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED static
#endif

namespace sparsetrace {

enum { OP_output = RULE_COUNT, OP_guard, OP_row };

/* `active` is DA, DB, both or neither: the operands through which a derivative flows. */
#define CODE(op, active) ((op) * 4 + (active))

/* y = op(a, b), all three being slots. In a leaf, an output and a guard, `a` is an index into an array instead.
 * A row is the step of a dot: `a` says where its list of slots is, and `b` where its coefficients are. */
struct Step {
    int32_t code, y, a, b;
};

/* Sums have the same partial derivatives everywhere, which need no place on the stack. */
INLINED int is_sum(int op) { return op == OP_add || op == OP_subtract; }

INLINED int second_partials(int op, int active) {
    return RULE_PARTIALS[op] & (active == DA ? DAA : active == DB ? DBB : active ? DAA | DAB | DBB : 0);
}

/* How many scalars, and at order 2 how many sets of lanes, any other step leaves on the stack. */
INLINED int stack_scalars(int active) { return !!(active & DA) + !!(active & DB); }

INLINED int stack_lanes(int op, int active) {
    int partials = second_partials(op, active);
    return !!(partials & (DAA | DAB)) + !!(partials & (DAB | DBB));
}

}  // namespace sparsetrace
