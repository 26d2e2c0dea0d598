// Writes the sums of one level, eight side by side, as in the sliced ELLPACK format of sparse matrices.
#pragma once

#include <iterator>

#include "plan.hpp"
#include "writer.hpp"

namespace sparsetrace {

class SumWriter {
    static constexpr Index LONGEST_UNROLLED = 3;
    static constexpr Index FEWEST_TERMS = 32;  // that repay a step of their own, as at each level of a recurrence
    static constexpr Index FEWEST_SINGLES = 5;
    static constexpr Product NOTHING{-0.0, ONE, ONE};

    Writer &writer;
    const vector<Product> &products;
    Kernel &kernel = writer.kernel;
    vector<Index> &slot_of = writer.slot_of;
    vector<Sum> sorted;
    vector<Index> varying;

    bool is_constant(const Sum &sum) const {
        const Product &term = products[sum.start];
        return sum.count == 1 && sum.kind == LINEAR_SUM && term.a == ONE && std::isfinite(term.factor);
    }

    // Storing a whole block costs less than scattering two entries. So a block of the result that is mostly constants
    // or single terms is written first, and its other entries over that. Returns false if this block is neither.
    bool write_block(const vector<Sum> &sums, const Index *block) {
        Index n_constants = 0, n_singles[] = {0, 0, 0};  // of each kind
        BlockPool<Numbers>::Block values{};
        for (int lane = 0; lane < LANES; lane++)
            if (const Sum &sum = sums[block[lane]]; is_constant(sum))
                values[lane] = products[sum.start].factor, n_constants++;
            else
                n_singles[sum.kind] += sum.count == 1;
        SumKind kind = n_singles[SUM_OF_PRODUCTS] >= FEWEST_SINGLES ? SUM_OF_PRODUCTS : LINEAR_SUM;
        if (n_singles[kind] + (n_constants >= FEWEST_LANES) >= FEWEST_SINGLES) {
            Sum singles[LANES];
            for (int lane = 0; lane < LANES; lane++) {
                Sum &sum = singles[lane] = sums[block[lane]];
                if (sum.count > 1 || sum.kind > kind) varying.push_back(block[lane]), sum.count = 0;
            }
            write_slice({singles, singles + LANES}, 1, kind, true);
            return true;
        }
        if (n_constants < FEWEST_LANES) return false;
        kernel.blocks.push_back({sums[*block].cell, writer.factors.add(values)});
        kernel.cost += LANES / 2;
        std::copy_if(block, block + LANES, std::back_inserter(varying), [&](Index s) { return !is_constant(sums[s]); });
        return true;
    }

    // Returns the sums that are still to be written.
    Span<const Index> write_blocks(const vector<Sum> &sums, Span<const Index> chosen) {
        varying.clear();
        for (const Index *next = chosen.first; next != chosen.last;) {
            bool is_block = chosen.last - next >= LANES && sums[next[LANES - 1]].cell == sums[*next].cell + LANES - 1;
            if (is_block && write_block(sums, next))
                next += LANES;
            else
                varying.push_back(*next++);
        }
        return part_of(varying, 0, length(varying));
    }

    // By kind and length. Then, where many sums have the same factors, as one entry of a stencil has at every point,
    // those go together. Last comes the first slot that they read, so that neighbors read consecutive slots.
    void sort_window(const vector<Sum> &sums, Span<const Index> chosen) {
        struct Key {
            uint64_t shape;
            Index slot, sum;
        };
        const uint64_t n_classes = 4 * chosen.size();
        vector<Index> members(n_classes);
        vector<Key> keys;
        for (Index s : chosen) {
            uint64_t hash = sums[s].count;
            Index slot = ONE;
            for (Index k = sums[s].start; k < sums[s].start + sums[s].count; k++) {
                hash = mixed(hash, bits_of(products[k].factor));
                if (slot == ONE) slot = slot_of[products[k].a];
            }
            hash = slot == ONE ? 0 : 1 + (hash >> 32) * (n_classes - 1) / (uint64_t(1) << 32);
            members[hash]++;
            keys.push_back({hash, slot, s});
        }
        for (Key &key : keys) {
            const Sum &sum = sums[key.sum];
            uint64_t common = members[key.shape] >= 2 * LANES ? key.shape : n_classes;
            key.shape = uint64_t(sum.kind) << 62 | uint64_t(INT32_MAX - sum.count) << 31 | common;
        }
        std::stable_sort(keys.begin(), keys.end(),
                         [](Key a, Key b) { return a.shape != b.shape ? a.shape < b.shape : a.slot < b.slot; });
        sorted.clear();
        for (Key key : keys) sorted.push_back(sums[key.sum]);
    }

    // Spare lanes repeat the last sum.
    void write_slice(Span<const Sum> sums, Index n_terms, SumKind kind, bool to_result) {
        auto sum_in = [&](size_t lane) -> const Sum & { return sums[std::min(lane, sums.size() - 1)]; };
        for (Index k = 0; k < n_terms; k++) {
            BlockPool<Numbers>::Block numbers;
            Slots a, b;
            for (int lane = 0; lane < LANES; lane++) {
                const Product &term = k < sum_in(lane).count ? products[sum_in(lane).start + k] : NOTHING;
                numbers[lane] = term.factor, a[lane] = slot_of[term.a], b[lane] = slot_of[term.b];
            }
            kernel.terms.push_back({writer.factors.add(numbers), writer.places_of(a)});
            if (kind == SUM_OF_PRODUCTS) kernel.terms.push_back({NONE, writer.places_of(b)});
        }
        Slots destination;
        kernel.n_slots = padded(kernel.n_slots);
        for (int lane = 0; lane < LANES; lane++)
            destination[lane] = to_result ? sum_in(lane).cell : kernel.n_slots + lane;
        if (!to_result) {
            for (Index lane = 0; lane < length(sums); lane++) slot_of[sums[lane].cell] = destination[lane];
            kernel.n_slots += LANES;
        }
        kernel.slices.push_back({n_terms, kind, writer.places_of(destination)});
        kernel.cost += LANES * (1 + n_terms);
    }

    // They are of one kind, and the longest come first. One that would leave most lanes idle is added up alone.
    void write_sorted(Span<const Sum> sums, bool to_result) {
        for (const Sum *next = sums.first; next != sums.last;) {
            Span<const Sum> slice{next, next + std::min<ptrdiff_t>(LANES, sums.last - next)};
            int64_t busy = 0;
            for (const Sum &sum : slice) busy += sum.count;
            if (busy < FEWEST_LANES * int64_t(next->count)) {
                write_single(*next++, to_result);
            } else {
                write_slice(slice, next->count, next->kind, to_result);
                next = slice.last;
            }
        }
    }

    // Each instruction adds a term to the sum so far, which starts as the first term.
    void write_unrolled(const Sum &sum, Index y) {
        Term total = ABSENT;
        for (Product term : part_of(products, sum.start, sum.start + sum.count)) {
            Index a = slot_of[term.a], b = slot_of[term.b];
            if (total.is_absent() && term.b != ONE) writer.add_scalar({OP_multiply, 0, y, a, b, ONE});
            if (total.is_absent()) {
                total = {term.factor, term.b == ONE ? a : y};
                continue;
            }
            writer.add_scalar(term.b == ONE
                                  ? Instruction{COMBINE, 0, y, a, total.symbol, ONE, term.factor, total.factor}
                                  : Instruction{PRODUCT_ADD, 0, y, a, b, total.symbol, term.factor, total.factor});
            total = {1, y};
        }
        if (total.factor != 1 || total.symbol != y)
            writer.add_scalar({SCALE_SHIFT, 0, y, total.symbol, ONE, ONE, total.factor, -0.0});
    }

    void write_single(const Sum &sum, bool to_result) {
        Index y = to_result ? sum.cell : slot_of[sum.cell] = kernel.n_slots++;
        if (!to_result && sum.kind != QUOTIENT && sum.count <= LONGEST_UNROLLED) return write_unrolled(sum, y);
        int16_t code = to_result ? RESULT_SUM : SUM;
        writer.add_scalar({code, sum.kind, y, length(kernel.products), sum.count, ONE});
        for (Index k = sum.start; k < sum.start + sum.count; k++)
            kernel.products.push_back({products[k].factor, slot_of[products[k].a], slot_of[products[k].b]});
        kernel.cost += SCALAR_COST * sum.count;
    }

public:
    static constexpr Index WINDOW = 2048;  // sums are sorted only this far, so that they stay near their neighbors

    SumWriter(Writer &writer, const vector<Product> &products) : writer(writer), products(products) {}

    // `chosen` numbers some of the sums. If they go to the result, then their cells are positions in it, in order.
    void write_window(const vector<Sum> &sums, Span<const Index> chosen, bool to_result, Index after) {
        int64_t n_terms = 0;
        for (Index k : chosen) n_terms += sums[k].count;
        if (length(chosen) < FEWEST_LANES || (!to_result && n_terms < FEWEST_TERMS)) {
            for (Index k : chosen) write_single(sums[k], to_result);
            return;
        }
        Step step{Step::SLICES, to_result, after, length(kernel.slices), NONE, length(kernel.terms)};
        step.first_block = length(kernel.blocks);
        sort_window(sums, to_result ? write_blocks(sums, chosen) : chosen);
        for (const Sum *first = sorted.data(), *end = first + sorted.size(); first != end;) {
            const Sum *last = std::find_if(first, end, [&](const Sum &sum) { return sum.kind != first->kind; });
            write_sorted({std::exchange(first, last), last}, to_result);
        }
        step.stop = length(kernel.slices), step.last_block = length(kernel.blocks);
        if (step.stop > step.start || step.last_block > step.first_block) kernel.steps.push_back(step);
    }
};

}  // namespace sparsetrace
