// Turns a graph into steps, in an order that needs few values at once, and reuses the slot of each that is done.
//
// The order is depth first, but over *batches* of consecutive nodes. A batch mostly belongs to one array operation, so
// its nodes share their cache lines and their branches, both here and in the sweeps.
#pragma once

#include <algorithm>
#include <cstring>
#include <exception>
#include <stdexcept>
#include <string>
#include <vector>

#include "steps.hpp"

namespace sparsetrace {

constexpr uint32_t BATCH = 64;

inline bool is_operation(uint32_t op) { return op < RULE_COUNT && RULE_ARITY[op]; }

struct Range {
    uint32_t low, high;
};

inline Range range_of(const int32_t *operands) {
    Range range{UINT32_MAX, 0};
    for (uint32_t k = 0; k < BATCH; k++)
        range = {std::min<uint32_t>(range.low, operands[k]), std::max<uint32_t>(range.high, operands[k])};
    return range;
}

// The arrays of a `Graph` whose dots have been checked. Its *roots* are the outputs, and then the guards.
struct Tape {
    const uint8_t *ops;
    const int32_t *first, *second, *operands, *roots;
    uint32_t n_nodes, n_inputs, n_arguments, n_outputs, n_roots;
    uint32_t dot;  // the operation

    uint32_t n_batches() const { return (n_nodes + BATCH - 1) / BATCH; }
    uint32_t end_of(uint32_t batch) const { return std::min(n_nodes, (batch + 1) * BATCH); }

    bool is_one_operation(uint32_t batch) const {
        const uint8_t *own = ops + batch * BATCH;
        return batch < n_nodes / BATCH && is_operation(*own) && !std::memcmp(own, own + 1, BATCH - 1);
    }
};

// What is known of a node: the operands through which it varies with the inputs, and whether it matters to the
// derivative of an output. The rest of its word is 1 more than its slot, or 0 until it has one.
enum Mark : uint32_t { VARIES = DA | DB, MATTERS = 4, SLOT = 8 };

// Checks the nodes, marks those that vary, and finds which batches need which.
class Survey {
    struct Batch {
        size_t needs;            // where its list starts. The deepest comes first
        uint32_t depth, lowest;  // the lowest input that it depends on
    };
    const Tape tape;
    uint32_t *const marks;
    std::vector<Batch> batches;
    std::vector<uint32_t> needs, needers;  // the last batch to need each

    static OUTLINED void refuse(uint32_t k) {
        throw std::invalid_argument("node " + std::to_string(k) + " of the graph is malformed");
    }

    OUTLINED void add_need(uint32_t batch, uint32_t operand) {
        Batch &own = batches[batch], &other = batches[operand / BATCH];
        needers[operand / BATCH] = batch;
        needs.push_back(operand / BATCH);
        if (marks[operand]) own.lowest = std::min(own.lowest, other.lowest);
        if (other.depth < own.depth) return;
        own.depth = other.depth + 1;
        std::swap(needs[own.needs], needs.back());
    }

    // Whether the operand varies.
    bool use(uint32_t batch, uint32_t operand) {
        if (needers[operand / BATCH] != batch) add_need(batch, operand);
        return marks[operand];
    }

    uint32_t mark_of_dot(uint32_t k) {
        if (k % BATCH && tape.ops[k - 1] == tape.dot && tape.first[k - 1] == tape.first[k]) return marks[k - 1];
        const int32_t *list = tape.operands + tape.first[k];
        bool varies = false;
        for (int32_t j = 1; j <= list[0]; j++) varies |= use(k / BATCH, list[j]);
        return varies * DA;
    }

    uint32_t mark_of(uint32_t k) {
        uint32_t op = tape.ops[k], a = tape.first[k], b = tape.second[k];
        if (k >= tape.n_arguments && is_operation(op) && a < k && b < k) {
            uint32_t varying = use(k / BATCH, a) * DA;
            return RULE_PARTIALS[op] & (varying | use(k / BATCH, b) * DB);
        }
        if (op == tape.dot) return mark_of_dot(k);
        if (op != (k < tape.n_inputs ? OP_input : k < tape.n_arguments ? OP_parameter : OP_constant)) refuse(k);
        return op == OP_input ? DA : 0;
    }

    // Whether the nodes are few, come before this one, and all vary or all do not.
    bool is_alike(Range range, uint32_t end) const {
        if (range.high >= end || range.high - range.low > 4 * BATCH) return false;
        uint32_t varying = 0, count = range.high - range.low + 1;
        for (const uint32_t *mark = marks + range.low; mark <= marks + range.high; mark++) varying += *mark != 0;
        return varying == 0 || varying == count;
    }

    // Most batches are one operation on nearby operands, and need no look at each node.
    bool surveys_at_once(uint32_t batch) {
        uint32_t start = batch * BATCH, op = tape.ops[start];
        if (start < tape.n_arguments || !tape.is_one_operation(batch)) return false;
        Range a = range_of(tape.first + start), b = range_of(tape.second + start);
        if (!is_alike(a, start) || !is_alike(b, start)) return false;
        for (Range range : {a, b})
            for (uint32_t k = range.low; k <= range.high; k = k / BATCH * BATCH + BATCH) use(batch, k);
        std::fill_n(marks + start, BATCH, RULE_PARTIALS[op] & (!!marks[a.low] * DA | !!marks[b.low] * DB));
        return true;
    }

    // Roots that start from the same input tend to share work, as the equations of one grid point do. That is a guide
    // only if they go through the inputs a few times, field by field. Otherwise it would tear neighbors apart.
    void interleave_fields(std::vector<uint32_t> &roots) const {
        constexpr uint64_t MOST_FIELDS = 32;
        uint64_t descent = 0;
        uint32_t least = UINT32_MAX, most = 0, last = 0;
        for (uint32_t batch : roots)
            if (uint32_t lowest = batches[batch].lowest; lowest != UINT32_MAX) {
                descent += last > lowest ? last - lowest : 0;
                least = std::min(least, lowest), most = std::max(most, lowest), last = lowest;
            }
        if (descent && descent <= MOST_FIELDS * (most - least))
            std::stable_sort(roots.begin(), roots.end(),
                             [&](uint32_t a, uint32_t b) { return batches[a].lowest < batches[b].lowest; });
    }

public:
    Survey(const Tape &tape, uint32_t *marks)
        : tape(tape), marks(marks), batches(tape.n_batches() + 1), needers(tape.n_batches()) {}

    void run() {
        for (uint32_t batch = 0; batch < tape.n_batches(); batch++) {
            uint32_t start = batch * BATCH, stop = tape.end_of(batch);
            batches[batch] = {needs.size(), 0, start < tape.n_inputs ? start : UINT32_MAX};
            needers[batch] = batch;
            if (!surveys_at_once(batch))
                for (uint32_t k = start; k < stop; k++) marks[k] = mark_of(k);
        }
        batches.back().needs = needs.size();
    }

    // These batches, those of the inputs and all that they need, each after its needs.
    std::vector<uint32_t> order(std::vector<uint32_t> wanted) const {
        struct Visit {
            uint32_t batch;
            size_t next;
        };
        interleave_fields(wanted);
        for (uint32_t start = 0; start < tape.n_inputs; start += BATCH) wanted.push_back(start / BATCH);
        std::vector<uint32_t> order;
        std::vector<uint8_t> is_met(batches.size());
        std::vector<Visit> stack;
        auto meet = [&](uint32_t batch) {
            if (!is_met[batch]) is_met[batch] = true, stack.push_back({batch, batches[batch].needs});
        };
        for (uint32_t root : wanted)
            for (meet(root); !stack.empty();)
                if (Visit &top = stack.back(); top.next < batches[top.batch + 1].needs)
                    meet(needs[top.next++]);
                else
                    order.push_back(top.batch), stack.pop_back();
        return order;
    }
};

// GCC lets no exception out of a function that has several versions.
VECTORISED FLATTENED void run_survey(Survey &survey, std::exception_ptr &failure) {
    try {
        survey.run();
    } catch (...) {
        failure = std::current_exception();
    }
}

struct Schedule {
    ptrdiff_t n_steps, n_slots, n_stack_scalars, n_stack_lanes, n_dots, longest_list;
};

// Writes the steps from the last to the first. So a node gets its slot at its last use, and one without is not needed.
struct StepWriter {
    Tape tape;
    uint32_t *marks, *free_slots;
    int32_t *lists;
    Step *step;
    ptrdiff_t *counts;  // of each code
    size_t n_free = 0, n_slots = 0;
    int32_t list = -1, list_active = 0, longest_list = 0;  // the one that was written last

    uint32_t take_slot() { return n_free ? free_slots[--n_free] : uint32_t(++n_slots * SLOT); }
    static int32_t slot_in(uint32_t mark) { return mark / SLOT - 1; }

    static int active_in(uint32_t mark) { return mark & MATTERS ? mark & VARIES : 0; }

    int32_t use(uint32_t node, bool matters) {
        uint32_t mark = marks[node] | matters * MATTERS;
        if (mark < SLOT) mark |= take_slot();
        return slot_in(marks[node] = mark);
    }

    int32_t release(uint32_t mark) { return slot_in(free_slots[n_free++] = mark / SLOT * SLOT); }

    void write_root(uint32_t row) {
        int32_t node = tape.roots[row];
        if (row < tape.n_outputs)
            *--step = {CODE(OP_output, marks[node] & VARIES ? DA : 0), use(node, true), int32_t(row), 0};
        else
            *--step = {CODE(OP_guard, 0), use(node, false), node, 0};
    }

    // The dots of a block share their list. None has the slot of an operand, which the others must still read.
    void write_dot(uint32_t k) {
        int active = active_in(marks[k]);
        if (tape.first[k] != list || active > list_active) {
            list = tape.first[k], list_active = active;
            const int32_t *operands = tape.operands + list;
            longest_list = std::max(longest_list, lists[list] = operands[0]);
            for (int32_t j = 1; j <= operands[0]; j++) {
                int32_t slot = use(operands[j], active);
                lists[list + j] = marks[operands[j]] & VARIES ? slot : ~slot;
            }
        }
        *--step = {CODE(OP_row, active), release(marks[k]), list, int32_t(tape.n_nodes + tape.second[k])};
        counts[CODE(OP_row, 0)]++;
    }

    void write_node(uint32_t k) {
        uint32_t mark = marks[k], op = tape.ops[k];
        if (op == OP_input) {  // even if unused, since the reverse sweep writes its row here
            *--step = {CODE(OP_input, DA), release(mark < SLOT ? take_slot() : mark), int32_t(k), 0};
        } else if (mark < SLOT) {
            return;
        } else if (op == tape.dot) {
            write_dot(k);
        } else if (op == OP_constant || op == OP_parameter) {
            *--step = {int32_t(CODE(op, 0)), release(mark), int32_t(op == OP_constant ? k : k - tape.n_inputs), 0};
        } else {
            int32_t active = active_in(mark), code = CODE(op, active), y = release(mark);
            int32_t a = use(tape.first[k], active & DA), b = use(tape.second[k], active & DB);
            *--step = {code, y, a, b};
            counts[code]++;
        }
    }

    // Uses the operands on one side of a batch.
    void use_all(const int32_t *operands, bool matters, int32_t *__restrict slots) {
        uint32_t first = operands[0], not_same = 0, not_consecutive = 0, with_slots = 0, *own = marks + first;
        for (uint32_t k = 0; k < BATCH; k++)
            not_same |= operands[k] ^ first, not_consecutive |= (operands[k] - k) ^ first;
        if (!not_same) return (void)std::fill_n(slots, BATCH, use(first, matters));
        if (!not_consecutive)
            for (uint32_t k = 0; k < BATCH; k++) with_slots += own[k] >= SLOT;
        if (not_consecutive || (with_slots < BATCH && (with_slots || n_free < BATCH))) {
            for (uint32_t k = 0; k < BATCH; k++) slots[k] = use(operands[k], matters);
            return;
        }
        if (!with_slots) {
            const uint32_t *__restrict taken = free_slots + (n_free -= BATCH);
            for (uint32_t k = 0; k < BATCH; k++) own[k] |= taken[k];
        }
        for (uint32_t k = 0; k < BATCH; k++) slots[k] = slot_in(own[k] |= matters * MATTERS);
    }

    // Most batches are one operation, with all their nodes alike. Their slots are freed only after their operands have
    // slots, so none is used twice within the batch.
    bool writes_at_once(uint32_t batch) {
        uint32_t start = batch * BATCH, op = tape.ops[start], own[BATCH], differences = 0;
        if (!tape.is_one_operation(batch)) return false;
        std::copy_n(marks + start, BATCH, own);
        for (uint32_t mark : own) differences |= (mark ^ own[0]) % SLOT | (mark < SLOT);
        if (differences) return false;
        int32_t active = active_in(own[0]), code = CODE(op, active), a[BATCH], b[BATCH];
        use_all(tape.first + start, active & DA, a);
        use_all(tape.second + start, active & DB, b);
        Step *__restrict steps = step -= BATCH;
        uint32_t *__restrict freed = free_slots + n_free;
        for (uint32_t k = 0; k < BATCH; k++) steps[k] = {code, slot_in(own[k]), a[k], b[k]};
        for (uint32_t k = 0; k < BATCH; k++) freed[k] = own[k] / SLOT * SLOT;
        n_free += BATCH, counts[code] += BATCH;
        return true;
    }
};

INLINED void prefetch(const Tape &tape, const uint32_t *marks, uint32_t batch) {
    PREFETCH(tape.ops + batch * BATCH);
    for (uint32_t k = batch * BATCH; k < tape.end_of(batch) + 15; k += 16) {  // a batch may straddle cache lines
        uint32_t node = std::min(k, tape.n_nodes - 1);
        PREFETCH(tape.first + node), PREFETCH(tape.second + node), PREFETCH(marks + node);
    }
}

// A local copy of the writer can live in registers.
VECTORISED FLATTENED void write_batch(StepWriter &shared, uint32_t batch) {
    StepWriter writer = shared;
    if (!writer.writes_at_once(batch))
        for (uint32_t k = writer.tape.end_of(batch); k-- > batch * BATCH;) writer.write_node(k);
    shared = writer;
}

// The steps end at `end`, before which there is room for one for each node and root. `marks` and `free_slots` have
// room for each node, and `lists` for the operands of the dots.
inline Schedule schedule(const Tape &tape, uint32_t *marks, uint32_t *free_slots, int32_t *lists, Step *end) {
    Survey survey(tape, marks);
    std::exception_ptr failure;
    run_survey(survey, failure);
    if (failure) std::rethrow_exception(failure);
    std::vector<int32_t> last_root(tape.n_batches(), -1), earlier_root(tape.n_roots);  // of each batch, linked
    std::vector<uint32_t> wanted;
    for (uint32_t row = 0; row < tape.n_roots; row++) {
        if (uint32_t(tape.roots[row]) >= tape.n_nodes)
            throw std::invalid_argument("an output or a guard is not a node of the graph");
        uint32_t batch = tape.roots[row] / BATCH;
        if (last_root[batch] < 0) wanted.push_back(batch);
        earlier_root[row] = last_root[batch], last_root[batch] = row;
    }
    const std::vector<uint32_t> order = survey.order(std::move(wanted));

    ptrdiff_t counts[CODE(OP_row + 1, 0)] = {};
    StepWriter writer{tape, marks, free_slots, lists, end, counts};
    for (size_t turn = order.size(); turn--;) {
        uint32_t batch = order[turn];
        if (turn >= 4) prefetch(tape, marks, order[turn - 4]);
        for (int32_t row = last_root[batch]; row >= 0; row = earlier_root[row]) writer.write_root(row);
        write_batch(writer, batch);
        if (writer.n_slots >= UINT32_MAX / SLOT) throw std::bad_alloc();
    }

    Schedule made{end - writer.step, std::max<ptrdiff_t>(writer.n_slots, 1), 0, 0, counts[CODE(OP_row, 0)],
                  writer.longest_list};
    for (int op = 0; op < RULE_COUNT; op++)
        for (int active : {+DA, +DB, DA | DB}) {
            ptrdiff_t count = is_sum(op) ? 0 : counts[CODE(op, active)];
            made.n_stack_scalars += count * stack_scalars(active);
            made.n_stack_lanes += count * stack_lanes(op, active);
        }
    return made;
}

}  // namespace sparsetrace
