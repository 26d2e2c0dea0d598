// Turns a plan into a kernel: drops what is not needed, and writes the rest level by level.
#pragma once

#include "slices.hpp"
#include "tiles.hpp"

namespace sparsetrace {

class Scheduler {
    enum Need : uint8_t { BY_ONE_RESULT = 1, BY_TWO_RESULTS, BY_RESULTS, BY_STEPS = 4 };

    Plan &plan;
    Kernel &kernel;
    vector<uint8_t> needs;  // of each cell
    vector<uint8_t> needed_instances;
    vector<Listing> listings;
    vector<Sum> result_sums;
    Writer writer{kernel, plan.levels.size()};
    RoutineWriter routine_writer{writer};
    SumWriter sum_writer{writer, plan.products};
    Index scalars_written = 0, extras_written = 0;

    Index first_cell(Instance instance) const { return plan.batches[instance.batch].first_cells[instance.number]; }

    bool mark_instance(Instance instance, vector<uint8_t> &columns) {
        Batch &batch = plan.batches[instance.batch];
        bool needed = !batch.routine.bounded.empty();
        for (Index k = 0; k < length(columns); k++)
            if (needs[first_cell(instance) + k]) needed = true, columns[k] = true;
        for (Index k = 0; needed && k < batch.routine.n_operands; k++)
            needs[batch.operands_of(instance.number)[k]] |= BY_STEPS;
        return needed;
    }

    void mark_needs() {
        for (Edge result : plan.results) needs[result.symbol] += needs[result.symbol] < BY_RESULTS;
        for (Check check : plan.checks) needs[check.slot] |= BY_STEPS;
        vector<vector<uint8_t>> columns;
        for (const Batch &batch : plan.batches) columns.emplace_back(batch.routine.stored.size());
        for (Index s = length(plan.sums) - 1, i = length(plan.instances) - 1; s >= 0 || i >= 0;) {
            if (s < 0 || (i >= 0 && first_cell(plan.instances[i]) > plan.sums[s].cell)) {
                needed_instances[i] = mark_instance(plan.instances[i], columns[plan.instances[i].batch]);
                i--;
            } else if (Sum sum = plan.sums[s--]; needs[sum.cell]) {
                for (Index k = sum.start; k < sum.start + sum.count; k++)
                    needs[plan.products[k].a] |= BY_STEPS, needs[plan.products[k].b] |= BY_STEPS;
            }
        }
        for (Index b = 0; b < length(plan.batches); b++) listings.emplace_back(plan.batches[b].routine, columns[b]);
    }

    // A sum that only the result needs goes straight there. A short one is even added twice, for a symmetric matrix.
    void make_result_sums() {
        vector<Index> direct(needs.size(), NONE);
        for (Index s = 0; s < length(plan.sums); s++) {
            Sum sum = plan.sums[s];
            if (needs[sum.cell] == BY_ONE_RESULT || (needs[sum.cell] == BY_TWO_RESULTS && sum.count <= 2))
                direct[sum.cell] = s;
        }
        for (Edge result : plan.results)
            if (Index &s = direct[result.symbol];
                s != NONE && result.factor != 1 && (plan.exact || plan.sums[s].kind == QUOTIENT))
                s = NONE;
        result_sums.reserve(plan.results.size());
        for (Edge result : plan.results) {
            Sum sum{result.from, length(plan.products), 1, LINEAR_SUM};
            if (direct[result.symbol] == NONE) {
                plan.products.push_back(product(result.weight()));
            } else {
                Sum whole = plan.sums[direct[result.symbol]];
                needs[whole.cell] = 0;
                sum = {result.from, result.factor == 1 ? whole.start : sum.start, whole.count, whole.kind};
                for (Index k = 0; result.factor != 1 && k < whole.count; k++) {
                    Product term = plan.products[whole.start + k];
                    plan.products.push_back({result.factor * term.factor, term.a, term.b});
                }
            }
            result_sums.push_back(sum);
        }
    }

    void write_instances(Span<Index> chosen, Index after) {
        auto batch_of = [&](Index i) { return plan.instances[i].batch; };
        auto earlier = [&](Index a, Index b) { return batch_of(a) < batch_of(b); };
        if (!std::is_sorted(chosen.first, chosen.last, earlier)) std::stable_sort(chosen.first, chosen.last, earlier);
        vector<Index> alike;
        for (Index *next = chosen.first; next != chosen.last; alike.clear()) {
            Index b = batch_of(*next);
            for (; next != chosen.last && batch_of(*next) == b; next++) alike.push_back(plan.instances[*next].number);
            if (length(alike) >= FEWEST_LANES)
                routine_writer.write_tiles(plan.batches[b], listings[b], alike, after);
            else
                for (Index number : alike) routine_writer.write_single(plan.batches[b], listings[b], number);
        }
    }

    void write_sums(const vector<Sum> &sums, Span<const Index> rest, bool to_result, Index after) {
        while (rest.size()) {
            const Index *cut = rest.first + std::min(SumWriter::WINDOW, length(rest));
            sum_writer.write_window(sums, {std::exchange(rest.first, cut), cut}, to_result, after);
        }
    }

    // By position. Buckets of about one entry each make that linear.
    vector<Index> order_results() const {
        size_t width = 1 + kernel.result_size / (result_sums.size() + 1);
        auto position = [&](Index s) { return result_sums[s].cell; };
        Lists<Index> buckets = grouped(length(result_sums), Index(kernel.result_size / width + 1),
                                       [&](Index s) { return uint32_t(position(s)) / uint32_t(width); });
        for (Index b = 0; width > 1 && b < length(buckets); b++)
            std::sort(buckets.items.begin() + buckets.starts[b], buckets.items.begin() + buckets.starts[b + 1],
                      [&](Index s, Index t) { return position(s) < position(t); });
        return std::move(buckets.items);
    }

    // The scalar instructions of a level come last in it, and those of successive levels make one step.
    void close_level(Index after) {
        Index start = std::exchange(scalars_written, length(kernel.scalars)), count = length(kernel.steps);
        Index first_extra = std::exchange(extras_written, length(kernel.extras));
        if (start == scalars_written) return;
        if (count && count == after && kernel.steps.back().kind == Step::SCALARS)
            kernel.steps.back().stop = scalars_written, kernel.steps.back().after = count - 1;
        else
            kernel.steps.push_back({Step::SCALARS, false, after, start, scalars_written, first_extra});
    }

    void write_levels() {
        Index n_levels = 1 + *std::max_element(plan.levels.begin(), plan.levels.end());
        Lists<Index> sums = grouped(length(plan.sums), n_levels, [&](Index s) {
            return needs[plan.sums[s].cell] ? plan.levels[plan.sums[s].cell] : NONE;
        });
        Lists<Index> instances = grouped(length(plan.instances), n_levels, [&](Index i) {
            return needed_instances[i] ? plan.levels[first_cell(plan.instances[i])] : NONE;
        });
        for (Index level = 1; level < n_levels; level++) {
            Index after = length(kernel.steps), *all = instances.items.data();
            write_instances({all + instances.starts[level], all + instances.starts[level + 1]}, after);
            write_sums(plan.sums, sums[level], false, after);
            close_level(after);
        }
    }

    // Nothing is written to the result unless the checks hold.
    void write_result() {
        for (Check check : plan.checks) kernel.checks.push_back({check.kind, writer.slot_of[check.slot], check.guard});
        if (!plan.checks.empty()) kernel.steps.push_back({Step::CHECKS, false, length(kernel.steps)});
        if (result_sums.size() < kernel.result_size)
            kernel.steps.push_back({Step::CLEAR, true, length(kernel.steps), 0, Index(kernel.result_size)});
        vector<Index> order = order_results();
        write_sums(result_sums, part_of(order, 0, length(order)), true, length(kernel.steps));
        close_level(length(kernel.steps));  // after the blocks, parts of which it may overwrite
    }

public:
    Scheduler(Plan &plan, Kernel &kernel)
        : plan(plan), kernel(kernel), needs(plan.levels.size()), needed_instances(plan.instances.size()) {}

    void run() {
        kernel.n_slots = FIRST_ARGUMENT + plan.n_arguments;
        std::iota(writer.slot_of.begin(), writer.slot_of.begin() + kernel.n_slots, 0);
        mark_needs();
        make_result_sums();
        write_levels();
        write_result();
        kernel.n_slots = padded(kernel.n_slots) + NEAR_SLOTS;  // a step may read a little past what it needs
    }
};

}  // namespace sparsetrace
