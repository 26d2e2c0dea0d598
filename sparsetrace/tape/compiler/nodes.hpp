// The tape, checked, with what the compiler needs to know about each node.
#pragma once

#include <stdexcept>

#include "common.hpp"

namespace sparsetrace {

// The arrays of a `Graph`. The constants in `changing` are read on each call, like parameters.
struct Tape {
    Span<const uint8_t> ops;
    Span<const Index> first, second, outputs, guards, changing;
    Span<const double> values;
    Index n_inputs, n_parameters;
};

enum NodeFlag : uint8_t {
    ACTIVE = 1,  // varies with the inputs
    LINEAR = 2,  // a sum, a difference, or a constant multiple
    AFFINE = 4,  // linear all the way down to the leaves
    SHARP = 8,   // its last bit may decide a guard, or the side of a kink
    ROOT = 16,   // an output or a guard
};

struct Node {
    Index a, b;
    uint8_t op, flags;
    uint8_t uses;  // 0, 1, or 2 for more

    bool is(int flag) const { return flags & flag; }
    bool is_leaf() const { return op == OP_constant || op == OP_input || op == OP_parameter; }
    bool is_step() const { return uses && !is_leaf(); }
    int arity() const { return RULE_ARITY[op]; }
    Index operand(int side) const { return side ? b : a; }
};

inline bool is_curved(int op) { return RULE_PARTIALS[op] & (DAA | DAB | DBB); }

inline bool is_always_linear(int op) {
    return op == OP_add || op == OP_subtract || op == OP_negative || op == OP_positive;
}

// Whether an operation is linear or constant in pieces, so that its operands choose the piece.
inline bool is_piecewise(int op) { return !is_curved(op) && !is_always_linear(op); }

inline void require(bool condition, const char *message) {
    if (!condition) throw std::invalid_argument(message);
}

inline Node read_operation(const vector<Node> &nodes, int op, Index a, Index b) {
    Node node{a, b, uint8_t(op), 0, 0};
    if (node.arity() == 1) node.b = a;
    const Node &first = nodes[node.a], &second = nodes[node.b];
    if (RULE_PARTIALS[op] & (first.is(ACTIVE) * DA | second.is(ACTIVE) * DB)) node.flags |= ACTIVE;
    if (is_always_linear(op) || ((op == OP_multiply || op == OP_divide) && second.op == OP_constant) ||
        (op == OP_multiply && first.op == OP_constant))
        node.flags |= LINEAR | (first.flags & second.flags & AFFINE);
    return node;
}

inline void mark_uses(const Tape &tape, vector<Node> &nodes) {
    auto use = [&](Index k, int flags) {
        nodes[k].uses += nodes[k].uses < 2;
        nodes[k].flags |= flags;
    };
    for (auto [roots, flags] : {std::pair{tape.outputs, +ROOT}, {tape.guards, ROOT | SHARP}})
        for (Index k : roots) {
            require(0 <= k && k < length(nodes), "an output or a guard is not a node of the graph");
            use(k, flags);
        }
    for (Index k = length(nodes); k--;) {
        const Node &node = nodes[k];
        if (!node.is_step()) continue;
        if (node.op == OP_isfinite && node.is(ROOT) && node.uses == 1) {  // a guard that no last bit decides
            use(node.a, 0);
            continue;
        }
        bool chooses = is_piecewise(node.op);
        use(node.a, node.is(SHARP) || (chooses && node.op != OP_keep_if) ? SHARP : 0);
        if (node.arity() == 2) use(node.b, node.is(SHARP) || chooses ? SHARP : 0);
    }
}

inline vector<Node> read_nodes(const Tape &tape) {
    size_t count = tape.ops.size();
    Index n_arguments = tape.n_inputs + tape.n_parameters;
    require(tape.first.size() == count && tape.second.size() == count && tape.values.size() == count &&
                tape.n_inputs >= 0 && tape.n_parameters >= 0 && size_t(n_arguments) <= count,
            "the arrays of the graph differ in length");
    vector<Node> nodes(count);
    const Index *changing = tape.changing.begin();
    for (Index k = 0; k < Index(count); k++) {
        int op = tape.ops[k];
        Index a = tape.first[k], b = tape.second[k];
        if (k >= n_arguments && op < RULE_COUNT && RULE_ARITY[op] && 0 <= a && a < k && 0 <= b && b < k) {
            nodes[k] = read_operation(nodes, op, a, b);
            continue;
        }
        require(op == (k < tape.n_inputs ? OP_input
                       : k < n_arguments ? OP_parameter
                                         : OP_constant),
                "a node of the graph is malformed");
        if (op == OP_constant && changing != tape.changing.end() && *changing == k) op = OP_parameter, changing++;
        nodes[k] = {k, k, uint8_t(op), uint8_t(op == OP_input ? AFFINE | ACTIVE : AFFINE), 0};
    }
    require(changing == tape.changing.end(), "the changing nodes must be constants, in order");
    mark_uses(tape, nodes);
    return nodes;
}

}  // namespace sparsetrace
