// A compiled function: what the compiler writes, and the runner reads. It never changes, so threads can share it.
//
// Values live in the *slots* of a workspace. A kernel is a list of steps, each of which fills slots or the result.
#pragma once

#include "common.hpp"

namespace sparsetrace {

constexpr int LANES = 8;
constexpr Index FEWEST_LANES = 3;        // fewer like things are done one by one
constexpr Index FIRST_ARGUMENT = LANES;  // the slots before it hold 1
constexpr int SCALAR_COST = 3;           // in cycles, of an instruction or a product

// An instruction's code is a row and a column of the rule table, or one of these.
enum Column { VALUE, BY_A, BY_B, BY_AA, BY_AB, BY_BB };
constexpr int code_of(int op, Column column) { return 128 * column + op; }
static_assert(RULE_COUNT <= 128);

enum Code {
    SCALE_SHIFT = code_of(0, BY_BB) + 128,  // k * a + l
    COMBINE,                                // k * a + l * b
    PRODUCT_ADD,                            // k * a * b + l * c
    ABSOLUTE_PRODUCT,                       // a * b, or 0 if either is 0
    LOGISTIC,                               // expit(a), where b is exp(-|a|)
    SINE,                                   // these three may differ from the C library in the last bits
    COSINE,
    NUMPY_LOOP,  // of the rule `rule`
    BOUND,       // the run fails unless `a` is below the kernel's limit
    GATHER,      // in tiles: the slots that are listed from `fetches[a]` on
    SUM,         // in scalar steps: the `b` products from `products[a]` on, as the SumKind `rule`
    RESULT_SUM,  // the same, into the result
    LOAD,        // in expressions: operand `a` of an element,
    TABLE,       // its constant `a`,
    LITERAL,     // and the number k
};

// In a tile, y, a, b and c are addresses.
struct Instruction {
    int16_t code, rule;
    Index y, a, b, c;
    double k, l;
};

// The commonest scalar instructions, which get cases of their own. `next()` reads the next slot listed in `extras`.
#define SCALAR_FORMULAS(X)                             \
    X(ADD, a + b)                                      \
    X(SUBTRACT, a - b)                                 \
    X(MULTIPLY, a *b)                                  \
    X(DIVIDE, a / b)                                   \
    X(ADD_MULTIPLE, a + next() * b)                    \
    X(ADD_MULTIPLES, (k = next(), k * a + next() * b)) \
    X(ADD_PRODUCT, (k = next(), l = next(), k * b * a + l * next()))

enum ScalarFormula {
#define X(name, formula) name,
    SCALAR_FORMULAS(X)
#undef X
        BY_CODE
};

// An instruction mostly waits for the one before it, whose result it can take without a trip through memory.
enum Forwarding { TO_NEITHER, TO_A, TO_B };

constexpr uint8_t case_of(ScalarFormula formula, Forwarding forwarding) { return 3 * formula + forwarding; }

// An instruction on slots, kept small since each is run only once.
struct ScalarInstruction {
    uint8_t which_case, rule;
    int16_t code;
    Index y, a, b;
};

// The first and the last are the same for every tile. The others advance with it.
enum Space { REGISTERS, SLOTS, TABLES, LITERALS };

inline Index address(Space space, size_t offset) {
    if (offset > INT32_MAX / 8) throw NotWorthwhile();
    return Index(4 * offset + space);
}

// Eight slots or positions: a base, plus the offsets from `indices[offsets]` on. Regular models need few sets of those.
struct Places {
    Index base, offsets;
};
constexpr Index CONSECUTIVE = 0, SAME = LANES;
// A set starts at a multiple of eight. NEAR is added to that if its offsets lie between 0 and NEAR_SLOTS.
constexpr Index NEAR = 1, NEAR_SLOTS = 3 * LANES;

enum SumKind : uint8_t { LINEAR_SUM, SUM_OF_PRODUCTS, QUOTIENT };  // the last is one slot over its factor

// Eight sums with the same number of terms.
struct Slice {
    Index n_terms;
    SumKind kind;
    Places destination;
};

// A term of each: the factors from `numbers[factors]` on, times slots. A product of two slots takes two of these.
struct SliceTerm {
    Index factors;
    Places slots;
};

// Eight constants, from `numbers[values]` on, for consecutive positions of the result.
struct ConstantBlock {
    Index position, values;
};

struct ScalarProduct {
    double factor;
    Index a, b;
};

struct Step {
    enum Kind : uint8_t { TILES, SCALARS, SLICES, CHECKS, CLEAR } kind;
    bool writes_result;
    Index after;        // how many steps must be done before it starts
    Index start, stop;  // of its instructions, or slices, or of what it clears in the result
    Index first, last;  // of its instances. For slices and scalars, `first` is the first term or extra
    Index tile;
    Index first_block, last_block;  // the constant blocks that it writes before its slices
};

// The run fails unless the slot holds what is expected, or, for a bound, is below the limit.
struct Check {
    enum Kind { GUARD, ZERO, BOUNDED } kind;
    Index slot, guard;
};

struct Kernel {
    vector<Step> steps;
    vector<Instruction> instructions;
    vector<ScalarInstruction> scalars;
    vector<Index> extras;
    vector<Places> fetches;
    vector<ConstantBlock> blocks;
    vector<Slice> slices;
    vector<SliceTerm> terms;
    vector<ScalarProduct> products;
    vector<Check> checks;
    vector<Index> indices;
    Numbers numbers;
    vector<std::pair<Index, double>> constant_slots;

    Index n_slots = 0, n_register_cells = 0;
    Index n_arguments = 0, n_bounded_inputs = 0;
    double limit = INFINITY;  // values below it cannot make an output overflow
    bool has_left_range = false;  // in folding constants
    bool has_huge_constant = false;
    size_t result_size = 0;
    int64_t cost = 0;  // roughly in cycles

    // Without the scalar instructions, which one thread runs.
    int64_t shareable_cost() const { return cost - SCALAR_COST * int64_t(scalars.size() + products.size()); }
};

// NumPy's inner loop for a rule, on doubles.
struct NumpyLoop {
    void (*function)(char **arrays, const intptr_t *count, const intptr_t *strides, void *data);
    void *data;

    void set(void *loop, void *its_data) { function = decltype(function)(loop), data = its_data; }
};
inline NumpyLoop numpy_loops[RULE_COUNT];

}  // namespace sparsetrace
