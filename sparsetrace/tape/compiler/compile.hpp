// Compiles a tape to a kernel for its values, its Jacobian or its Hessian.
//
// Most models are many copies of a few small nonlinear *elements*, joined by sums: the partial separability of
// Griewank and Toint. The compiler finds the elements on the tape, and runs each form across its copies in vector
// loops, as ExaModels does for declared ones (Shin, Anitescu and Pacaud). No machine code is generated.
//
//   nodes                   reads the tape
//   partition, elements     find the elements, and group them by form
//   expressions, routines   differentiate each form once, symbolically
//   plan, values, assembly  apply the chain rule between the elements, with constants folded
//   schedule                orders the work by level
//   tiles, slices, writer   write the kernel
//   runner, loops, packs    run it
#pragma once

#include <memory>

#include "assembly.hpp"
#include "range.hpp"
#include "schedule.hpp"

namespace sparsetrace {

// Products for each node of the tape and each entry of the result. Beyond these, colored sweeps are the better way.
constexpr int64_t BUDGET_PER_NODE = 12, BUDGET_PER_ENTRY = 8, LEAST_BUDGET = 1 << 19, MOST_BUDGET = 1 << 26;

// About the most memory that compiling takes for each of these.
constexpr int64_t BYTES_PER_NODE = 100, BYTES_PER_ENTRY = 100, BYTES_PER_PRODUCT = 50;

inline void check_layout(const Layout &layout, size_t n_rows) {
    require(layout.indptr.size() == n_rows + 1 && layout.indptr[0] == 0 &&
                std::is_sorted(layout.indptr.first, layout.indptr.last) &&
                size_t(layout.indptr[n_rows]) == layout.indices.size() &&
                layout.positions.size() == layout.indices.size(),
            "the pattern does not fit the graph");
    std::vector<bool> taken(layout.size);
    for (Index position : layout.positions) {
        require(position >= MUST_BE_ZERO && position < int64_t(layout.size), "a position lies outside the result");
        if (position == MUST_BE_ZERO) continue;
        require(!taken[position], "two entries have the same position");
        taken[position] = true;
    }
}

// Folding may hide it from a run.
inline bool has_huge_constant(const Tape &tape, const vector<Node> &nodes) {
    return std::any_of(nodes.begin(), nodes.end(), [&](const Node &node) {
        if (!node.is_step() || !node.is(LINEAR) || is_always_linear(node.op)) return false;
        auto [by_a, by_b] = slopes_of(tape, nodes, node);
        return fabs(by_a) > LEAST_HUGE || fabs(by_b) > LEAST_HUGE;
    });
}

inline Plan make_plan(const Tape &tape, int order, bool weighted, const Layout &layout, int64_t max_bytes,
                      Kernel &kernel) {
    int64_t spare_bytes = max_bytes - BYTES_PER_NODE * length(tape.ops) - BYTES_PER_ENTRY * length(layout.indices);
    if (spare_bytes < 0) throw NotWorthwhile();
    vector<Node> nodes = read_nodes(tape);
    kernel.has_huge_constant = has_huge_constant(tape, nodes);
    int64_t budget = LEAST_BUDGET + BUDGET_PER_NODE * nodes.size() + BUDGET_PER_ENTRY * layout.indices.size();
    kernel.n_arguments =
        tape.n_inputs + tape.n_parameters + length(tape.changing) + (weighted ? length(tape.outputs) : 0);
    Plan plan(kernel.n_arguments, std::min({budget, MOST_BUDGET, spare_bytes / BYTES_PER_PRODUCT}), order == 0);
    plan.results.reserve(order ? layout.indices.size() : tape.outputs.size());
    Assembler assembler(tape, nodes, plan, order);
    if (order) kernel.limit = assembler.add_bounds(), kernel.n_bounded_inputs = tape.n_inputs;
    if (order == 0) assembler.add_values();
    if (order == 1) assembler.add_jacobian(layout);
    if (order == 2) assembler.add_hessian(layout, weighted);
    return plan;
}

// Null if the sweeps are better, or if memory is short. For values, the layout is not read.
inline Kernel *compile(const Tape &tape, int order, bool weighted, const Layout &layout, int64_t max_bytes) {
    require(0 <= order && order <= 2 && (order == 2 || !weighted), "there is no such derivative");
    auto kernel = std::make_unique<Kernel>();
    kernel->result_size = order ? layout.size : tape.outputs.size();
    // These limits keep every index of the kernel within 32 bits.
    if (kernel->result_size > INT32_MAX || std::max(tape.ops.size(), tape.outputs.size()) > MOST_BUDGET) return nullptr;
    try {
        if (order) check_layout(layout, order == 1 ? tape.outputs.size() : tape.n_inputs);
        forget_range();
        Plan plan = make_plan(tape, order, weighted, layout, max_bytes, *kernel);
        Scheduler(plan, *kernel).run();
        kernel->has_left_range = has_left_range();
    } catch (const NotWorthwhile &) {
        return nullptr;
    } catch (const std::bad_alloc &) {
        return nullptr;
    }
    return kernel.release();
}

}  // namespace sparsetrace
