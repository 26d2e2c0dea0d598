// Runs a kernel, without care for infinities. A run *fails* where a guard does, where a number is not finite, or
// where doubles may be too narrow, as range.hpp tells.
#pragma once

#include <atomic>
#include <memory>
#include <thread>

#include "loops.hpp"
#include "packs.hpp"

#ifdef CHOOSES_INSTRUCTIONS
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default"))) FLATTENED
#else
#define VECTORISED FLATTENED
#endif

namespace sparsetrace {

constexpr int64_t COST_PER_THREAD = 400000;  // starting a thread has to pay

// The memory of one run at a time.
struct Workspace {
    Numbers slots, registers;
    bool has_left_range = false;  // in the last run, so that the next is likely to

    explicit Workspace(const Kernel &kernel) : slots(kernel.n_slots), registers(kernel.n_register_cells) {
        std::fill_n(slots.begin(), FIRST_ARGUMENT, 1);
        for (auto [slot, value] : kernel.constant_slots) slots[slot] = value;
    }

    double *arguments() { return &slots[FIRST_ARGUMENT]; }
};

struct Run {
    const Kernel &kernel;
    double *slots;
    const double *expected;  // by the guards
    double *result;
    bool seeks_huge;  // which takes time
    mutable std::atomic<bool> has_left_range{false}, has_met_huge{false};

    void note_range() const {
        if (sparsetrace::has_left_range()) has_left_range.store(true, std::memory_order_relaxed);
    }

    void note_sizes(const double *values, ptrdiff_t count) const {
        if (seeks_huge && any_huge(values, count)) has_met_huge.store(true, std::memory_order_relaxed);
    }
};

VECTORISED static bool run_tiles(const Run &run, const Step &step, double *registers) {
    const Kernel &kernel = run.kernel;
    double *numbers = const_cast<double *>(kernel.numbers.data());
    for (ptrdiff_t first = step.first; first < step.last; first += step.tile) {
        ptrdiff_t count = std::min<ptrdiff_t>(step.tile, step.last - first);
        double *const spaces[] = {registers, run.slots + first, numbers + first, numbers};
        auto at = [&](uint32_t place) { return spaces[place % 4] + place / 4; };
        for (const Instruction &next : part_of(kernel.instructions, step.start, step.stop)) {
            double *y = at(next.y), k = next.k, l = next.l;
            if (next.code == GATHER) {
                pack_loops.gather(y, run.slots, kernel.indices.data(), &kernel.fetches[next.a + first / LANES], count);
                continue;
            }
            const double *a = at(next.a), *b = at(next.b), *c = at(next.c);
            switch (next.code) {
            case SCALE_SHIFT: fill_blocks(y, count, [=](ptrdiff_t i) { return k * a[i] + l; }); break;
            case COMBINE: fill_blocks(y, count, [=](ptrdiff_t i) { return k * a[i] + l * b[i]; }); break;
            case PRODUCT_ADD: fill_blocks(y, count, [=](ptrdiff_t i) { return k * a[i] * b[i] + l * c[i]; }); break;
            case ABSOLUTE_PRODUCT:
                fill_blocks(y, count, [=](ptrdiff_t i) { return absolute_product(a[i], b[i]); });
                break;
            case LOGISTIC: fill_blocks(y, count, [=](ptrdiff_t i) { return logistic(a[i], b[i]); }); break;
            case SINE:
            case COSINE: fill_sines(y, a, count, next.code == COSINE); break;
            case NUMPY_LOOP:
                run.note_range();  // some of them clear the flags
                call_numpy(next.rule, y, a, b, count);
                break;
            case BOUND:
                if (!all_below(a, count, kernel.limit)) return false;
                continue;
            default:
                with_column(next.code, [=](auto formula) {
                    fill_blocks(y, count, [=](ptrdiff_t i) { return formula(a[i], b[i]); });
                });
            }
            run.note_sizes(y, count);
        }
    }
    return true;
}

inline bool run_slices(const Run &run, const Step &step) {
    double *destination = step.writes_result ? run.result : run.slots;
    bool finite = pack_loops.add_slices(run.kernel, step, run.slots, destination);
    if (run.seeks_huge && !step.writes_result)
        for (Slice slice : part_of(run.kernel.slices, step.start, step.stop))
            run.note_sizes(fetch<Pack>(run.slots, run.kernel.indices.data(), slice.destination).lanes, LANES);
    return finite || !step.writes_result;
}

VECTORISED static bool inputs_are_bounded(const Run &run) {
    return all_below(run.slots + FIRST_ARGUMENT, run.kernel.n_bounded_inputs, run.kernel.limit);
}

inline double add_products(const Run &run, ScalarInstruction sum) {
    const ScalarProduct *term = &run.kernel.products[sum.a], *end = term + sum.b;
    if (sum.rule == QUOTIENT) return run.slots[term->a] / term->factor;
    double total = term->factor * run.slots[term->a] * run.slots[term->b];
    while (++term != end) total += term->factor * run.slots[term->a] * run.slots[term->b];
    return total;
}

inline double scalar_by_code(const Run &run, ScalarInstruction next) {
    if (next.code == SUM || next.code == RESULT_SUM) return add_products(run, next);
    double a = run.slots[next.a], b = run.slots[next.b], y = a;
    if (next.code == ABSOLUTE_PRODUCT) return absolute_product(a, b);
    if (next.code == LOGISTIC) return logistic(a, b);
    bool is_quick = next.code == SINE || next.code == COSINE || next.code == NUMPY_LOOP;
    with_column(is_quick ? next.rule : next.code, [&](auto formula) { y = formula(a, b); });
    return y;
}

template <bool seeks_huge>
bool run_scalars(const Run &run, const Step &step) {
    Span<const ScalarInstruction> scalars = part_of(run.kernel.scalars, step.start, step.stop);
    const Index *extra = run.kernel.extras.data() + step.first;
    double *slots = run.slots, y = 0, a, b, k, l;
    auto next = [&] { return slots[*extra++]; };
    if (int forwarding = scalars[0].which_case % 3) y = slots[forwarding == TO_A ? scalars[0].a : scalars[0].b];
    for (const ScalarInstruction &now : scalars) {
        switch (now.which_case) {
#define X(name, formula)                                                                    \
    case case_of(name, TO_NEITHER): a = slots[now.a], b = slots[now.b], y = formula; break; \
    case case_of(name, TO_A): a = y, b = slots[now.b], y = formula; break;                  \
    case case_of(name, TO_B): a = slots[now.a], b = y, y = formula; break;
            SCALAR_FORMULAS(X)
#undef X
        default:
            y = scalar_by_code(run, now);
            if (now.code == BOUND) {
                if (fabs(y) < run.kernel.limit) continue;
                return false;
            }
            if (now.code == RESULT_SUM) {
                if (std::isfinite(run.result[now.y] = y)) continue;
                return false;
            }
        }
        slots[now.y] = y;
        if (seeks_huge) run.note_sizes(slots + now.y, 1);
    }
    return true;
}

inline bool run_checks(const Run &run) {
    return std::all_of(run.kernel.checks.begin(), run.kernel.checks.end(), [&](Check check) {
        double found = run.slots[check.slot], expected = check.kind == Check::GUARD ? run.expected[check.guard] : 0;
        if (check.kind == Check::BOUNDED) return fabs(found) < run.kernel.limit;
        return found == expected || (std::isnan(found) && std::isnan(expected));
    });
}

inline bool run_step(const Run &run, const Step &step, double *registers) {
    switch (step.kind) {
    case Step::TILES: return run_tiles(run, step, registers);
    case Step::SLICES: return run_slices(run, step);
    case Step::SCALARS: return run.seeks_huge ? run_scalars<true>(run, step) : run_scalars<false>(run, step);
    case Step::CHECKS: return run_checks(run);
    case Step::CLEAR: std::fill(run.result + step.start, run.result + step.stop, 0);
    }
    return true;
}

// Each thread takes the next step, and waits until those that it needs are done.
//
// The run waits for steps, and never for a helper to start or to end, which on a busy machine may take longer than the
// whole run. So a helper may outlive its run, and then touches nothing but this.
class Team {
    static constexpr int SPINS = 1 << 14;  // about as long as a step takes. A yield may give up a whole time slice

    const Run &run;
    const Index n_steps;
    std::atomic<Index> taken{0}, done{0};
    std::atomic<bool> failed{false};

    void await(Index count) const {
        for (int spins = 0; done < count; spins += spins < SPINS)
            if (spins == SPINS) std::this_thread::yield();
    }

public:
    explicit Team(const Run &run) : run(run), n_steps(length(run.kernel.steps)) {}

    void work(double *registers) {
        forget_range();
        for (Index k; (k = taken++) < n_steps; done++) {
            const Step &step = run.kernel.steps[k];
            await(step.after);
            if (!failed && !run_step(run, step, registers)) failed = true;
            run.note_range();
        }
    }

    bool succeeds() const { return await(n_steps), !failed; }
};

inline bool run_in_threads(const Run &run, Workspace &workspace, int n_threads) {
    size_t n_cells = run.kernel.n_register_cells;
    workspace.registers.resize(std::max(workspace.registers.size(), n_threads * n_cells));
    auto team = std::make_shared<Team>(run);
    try {
        for (int helper = 1; helper < n_threads; helper++)
            std::thread(&Team::work, team, workspace.registers.data() + helper * n_cells).detach();
    } catch (const std::exception &) {
        // Those that did start share the work.
    }
    team->work(workspace.registers.data());
    return team->succeeds();
}

inline bool run_steps(const Run &run, Workspace &workspace, int workers) {
    if (int64_t n_threads = std::min<int64_t>(workers, run.kernel.shareable_cost() / COST_PER_THREAD); n_threads > 1)
        return run_in_threads(run, workspace, int(n_threads));
    forget_range();
    for (const Step &step : run.kernel.steps)
        if (!run_step(run, step, workspace.registers.data())) return false;
    run.note_range();
    return true;
}

// The arguments are in the workspace. Returns false if the run fails.
inline bool run_kernel(const Kernel &kernel, Workspace &workspace, const double *expected, double *result,
                       int workers) {
    Run run{kernel, workspace.slots.data(), expected, result, workspace.has_left_range};
    if (!inputs_are_bounded(run) || !run_steps(run, workspace, workers)) return false;
    workspace.has_left_range = run.has_left_range || kernel.has_left_range;
    if (!workspace.has_left_range) return true;
    if (!run.seeks_huge) return run_kernel(kernel, workspace, expected, result, workers);
    run.note_sizes(workspace.arguments(), kernel.n_arguments);
    return !run.has_met_huge && !kernel.has_huge_constant;
}

}  // namespace sparsetrace
