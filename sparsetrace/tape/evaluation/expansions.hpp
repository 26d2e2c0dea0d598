// A rule's value and partial derivatives at a point. The value is always the double that f itself has.
#pragma once

#include <type_traits>

#include "rules.h"
#include "wide.hpp"

namespace sparsetrace {

template <class Number>
struct Expansion {
    double y;
    Number first[2], second[3];
};

// A formula that is not valid for wide numbers, such as one that compares, does not need them.
template <class Formula>
Wide widely(Formula formula, double a, double b, double y) {
    if constexpr (std::is_invocable_v<Formula, Wide, Wide, Wide>)
        return formula(Wide(a), Wide(b), Wide(y));
    else
        return formula(a, b, y);
}

inline void find_partials(Expansion<Wide> &e, int op, double a, double b, int order) {
    switch (op) {
#define WIDELY(formula) widely([](auto a, auto b, auto y) -> decltype(formula) { return formula; }, a, b, e.y)
#define RULE(name, arity, partials, value, da, db, daa, dab, dbb, edge)                                  \
    case OP_##name:                                                                                      \
        if (order >= 1) e.first[0] = WIDELY(da), e.first[1] = WIDELY(db);                                \
        if (order >= 2) e.second[0] = WIDELY(daa), e.second[1] = WIDELY(dab), e.second[2] = WIDELY(dbb); \
        break;
#include "table.h"
#undef RULE
#undef WIDELY
    }
}

inline void find_partials(Expansion<double> &e, int op, double a, double b, int order) {
    if (order >= 1) rule_first(op, a, b, e.y, e.first);
    if (order >= 2) rule_second(op, a, b, e.y, e.second);
}

// A curve that is finite at infinity has leveled off there, though its formulas may give infinity times zero.
template <class Number>
void level_off(Expansion<Number> &e) {
    for (Number *partial : {e.first, e.first + 1, e.second, e.second + 1, e.second + 2})
        if (*partial != *partial) *partial = 0;
}

inline bool starts_at_zero(int op) { return op == OP_sqrt || op == OP_log || op == OP_log2 || op == OP_log10; }

template <class Number>
Expansion<Number> expansion_of(int op, double a, double b, int order) {
    Expansion<Number> e = {rule_value(op, a, b)};
    if (a == 0 && order && starts_at_zero(op)) {  // the derivatives are those from inside, even at -0
        Expansion<Number> inside = {fabs(e.y)};
        find_partials(inside, op, 0, 0, order);
        inside.y = e.y;
        return inside;
    }
    find_partials(e, op, a, b, order);
    if (std::isinf(a) != (RULE_ARITY[op] == 2 && std::isinf(b)) && std::isfinite(e.y) && op != OP_opaque) level_off(e);
    return e;
}

// The same for each rule by itself, with the table's switch compiled away.
#define RULE(name, arity, partials, value, da, db, daa, dab, dbb, edge)                    \
    inline Expansion<double> expand_##name(double a, double b) {                           \
        double y = value;                                                                  \
        return {y, {double(da), double(db)}, {double(daa), double(dab), double(dbb)}};     \
    }
#include "table.h"
#undef RULE

}  // namespace sparsetrace
