// What the parts that write a kernel share: its slots, its pools of offsets and factors, and its scalar instructions.
#pragma once

#include <array>
#include <unordered_map>

#include "kernel.hpp"

namespace sparsetrace {

inline Index padded(Index count) { return (count + LANES - 1) / LANES * LANES; }

// Appends blocks of eight to an array, unless a small cache remembers that they are there.
template <class Array>
class BlockPool {
    static constexpr size_t REMEMBERED = 1 << 12;
    Array &array;
    vector<Index> cache = vector<Index>(REMEMBERED, NONE);

public:
    using Block = std::array<typename Array::value_type, LANES>;

    explicit BlockPool(Array &array) : array(array) {}

    Index add(const Block &block) {
        Index &start = cache[hash_of(&block, sizeof block) % REMEMBERED];
        if (start == NONE || std::memcmp(&array[start], &block, sizeof block)) {
            start = length(array);
            array.insert(array.end(), block.begin(), block.end());
        }
        return start;
    }
};

using Slots = std::array<Index, LANES>;

class Writer {
    BlockPool<vector<Index>> offsets;
    std::unordered_map<uint64_t, Index> constant_slots;
    Index last = NONE;  // the slot that the last scalar instruction filled

    static ScalarFormula formula_for(const Instruction &next) {
        switch (next.code) {
        case OP_multiply: return MULTIPLY;
        case OP_divide: return DIVIDE;
        case COMBINE: return next.k != 1 ? ADD_MULTIPLES : next.l == 1 ? ADD : next.l == -1 ? SUBTRACT : ADD_MULTIPLE;
        case PRODUCT_ADD: return ADD_PRODUCT;
        default: return BY_CODE;
        }
    }

public:
    Kernel &kernel;
    vector<Index> slot_of;  // each cell
    BlockPool<Numbers> factors;

    Writer(Kernel &kernel, size_t n_cells)
        : offsets(kernel.indices), kernel(kernel), slot_of(n_cells), factors(kernel.numbers) {
        for (Index lane = 0; lane < 2 * LANES; lane++) kernel.indices.push_back(lane < LANES ? lane : 0);
    }

    Places places_of(Slots slots) {
        auto [lowest, highest] = std::minmax_element(slots.begin(), slots.end());
        Index base = *lowest, is_near = *highest - base < NEAR_SLOTS;
        bool consecutive = true, same = true;
        for (int lane = 0; lane < LANES; lane++) {
            slots[lane] -= base;
            consecutive &= slots[lane] == lane;
            same &= slots[lane] == 0;
        }
        return {base, consecutive ? CONSECUTIVE : same ? SAME : offsets.add(slots) + is_near * NEAR};
    }

    Index constant_slot(double value) {
        auto [entry, is_new] = constant_slots.try_emplace(bits_of(value), kernel.n_slots);
        if (is_new) kernel.constant_slots.emplace_back(kernel.n_slots++, value);
        return entry->second;
    }

    // Scalar instructions tend to wait for one another, so a product with 1 is worth leaving out.
    void add_scalar(Instruction next) {
        if (next.code == SCALE_SHIFT && identical(next.l, -0.0))
            next.code = OP_multiply, next.b = constant_slot(next.k);
        if (next.code == SCALE_SHIFT) next.code = COMBINE, next.b = constant_slot(next.l), next.l = 1;
        if (next.code == COMBINE && next.k != 1 && next.l == 1) std::swap(next.a, next.b), std::swap(next.k, next.l);
        ScalarFormula formula = formula_for(next);
        if (formula == ADD_MULTIPLES || formula == ADD_PRODUCT) kernel.extras.push_back(constant_slot(next.k));
        if (formula >= ADD_MULTIPLE && formula <= ADD_PRODUCT) kernel.extras.push_back(constant_slot(next.l));
        if (formula == ADD_PRODUCT) kernel.extras.push_back(next.c);
        Forwarding forwarding = formula == BY_CODE ? TO_NEITHER
                                : next.a == last   ? TO_A
                                : next.b == last   ? TO_B
                                                   : TO_NEITHER;
        kernel.scalars.push_back({case_of(formula, forwarding), uint8_t(next.rule), next.code, next.y, next.a, next.b});
        last = next.code == BOUND || next.code == RESULT_SUM ? NONE : next.y;
        kernel.cost += SCALAR_COST;
    }
};

}  // namespace sparsetrace
