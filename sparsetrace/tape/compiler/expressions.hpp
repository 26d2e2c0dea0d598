// The algebra within a form: expressions that are each made once, and the rule table's derivatives in terms of them.
#pragma once

#include <type_traits>

#include "chain.hpp"
#include "elements.hpp"
#include "kernel.hpp"

namespace sparsetrace {

// An expression is an instruction whose operands are earlier expressions, or NONE, and which has no destination yet.
class Expressions {
    Directory directory;

    Term combined(Term sum, Product next) {
        // A common factor stays outside, so that a sum and its negative are the same expression.
        double k = next.factor, l = sum.factor, common = fabs(k) == fabs(l) && std::isnormal(k) ? k : copysign(1, k);
        k /= common, l /= common;
        if (next.b != ONE && !zero_is_absolute) return {common, make(PRODUCT_ADD, next.a, next.b, sum.symbol, k, l)};
        return {common, linear({k, symbol_of(next)}, {l, sum.symbol})};
    }

    Index symbol_of(Product single) {
        return single.b == ONE ? single.a
                               : make(zero_is_absolute ? +ABSOLUTE_PRODUCT : +OP_multiply, single.a, single.b);
    }

public:
    vector<Instruction> items;
    Budget &budget;
    bool zero_is_absolute = false;  // in the products of `sum`

    explicit Expressions(Budget &budget) : budget(budget) { make(LITERAL, NONE, NONE, NONE, 1); }

    Index make(int code, Index a, Index b = NONE, Index c = NONE, double k = 0, double l = 0, int rule = 0) {
        if (code == OP_multiply && a < b) std::swap(a, b);
        const Index whole[] = {code, rule, a, b, c, 0};
        const double real[] = {k, l};
        Index number = directory.find_or_add(hash_of(whole, sizeof whole) + hash_of(real, sizeof real), [&](Index e) {
            const Instruction &known = items[e];
            return known.code == code && known.rule == rule && known.a == a && known.b == b && known.c == c &&
                   identical(known.k, k) && identical(known.l, l);
        });
        if (number == length(items)) items.push_back({int16_t(code), int16_t(rule), NONE, a, b, c, k, l});
        return number;
    }

    // Adding -0.0 changes nothing, not even the sign of a zero.
    Index plain(Term term) {
        if (term.is_absent()) term = {0, ONE};
        if (term.factor == 1) return term.symbol;
        if (term.is_constant()) return make(LITERAL, NONE, NONE, NONE, term.factor);
        return make(SCALE_SHIFT, term.symbol, NONE, NONE, term.factor, -0.0);
    }

    // u + v, rounded just as the two products and their sum would be.
    Index linear(Term u, Term v) {
        if (u.symbol < v.symbol) std::swap(u, v);
        if (v.is_constant()) return make(SCALE_SHIFT, u.symbol, NONE, NONE, u.factor, v.factor);
        return make(COMBINE, u.symbol, v.symbol, NONE, u.factor, v.factor);
    }

    Term sum(Span<Product> products) {
        products = collected(products);
        // A term without a product goes first, since each later product comes free with its addition.
        auto simple = std::find_if(products.first, products.last, [](Product p) { return p.b == ONE; });
        if (simple != products.last) std::rotate(products.first, simple, simple + 1);
        Term total{products[0].factor, symbol_of(products[0])};
        for (size_t k = 1; k < products.size(); k++) total = combined(total, products[k]);
        return total;
    }

    // A column of the rule table, as it is written there.
    Term column(int op, Column column, Term a, Term b) {
        return {1, make(code_of(op, column), plain(a), RULE_ARITY[op] == 2 ? plain(b) : NONE)};
    }

    // The value of a rule, by the fastest means that is right to rounding.
    Term quick(int op, Term a, Term b) {
        if (a.is_constant() && b.is_constant()) return {rule_value(op, a.factor, b.factor), ONE};
        if (op == OP_sin || op == OP_cos)
            return {1, make(op == OP_sin ? SINE : COSINE, plain(a), NONE, NONE, 0, 0, op)};
        if (op == OP_power && b.is_constant() && is_simple_exponent(b.factor)) return {1, raised(plain(a), b.factor)};
        if (op == OP_power && b.is_constant() && b.factor < -1)
            return quick(op, {1, make(OP_reciprocal, plain(a))}, {-b.factor, ONE});
        if (op == OP_expit) {
            Term decay = quick(OP_exp, {-fabs(a.factor), make(OP_absolute, a.symbol)}, UNIT);  // which is never huge
            return {1, make(LOGISTIC, plain(a), decay.symbol)};
        }
        if (!numpy_loops[op].function) return column(op, VALUE, a, b);
        return {1, make(NUMPY_LOOP, plain(a), RULE_ARITY[op] == 2 ? plain(b) : NONE, NONE, 0, 0, op)};
    }

    Index raised(Index base, double exponent) {
        if (exponent == 0) return ONE;
        if (exponent == 1) return base;
        if (exponent == 0.5) return make(OP_sqrt, base);
        if (exponent < 0) return make(OP_reciprocal, raised(base, -exponent));
        double part = exponent != floor(exponent) ? 0.5 : fmod(exponent, 2) ? 1 : exponent / 2;
        return make(OP_multiply, raised(base, part), raised(base, exponent - part));
    }
};

// A term with the arithmetic that the derivatives in the rule table are written in.
struct Symbol {
    Expressions *expressions;
    Term term;

    Symbol with(Term other) const { return {expressions, other}; }
    Symbol with(double number) const { return with(Term{number, ONE}); }
    Symbol apply(int op) const { return with(expressions->quick(op, term, term)); }

    friend Symbol operator-(Symbol a) { return a.with(Term{-a.term.factor, a.term.symbol}); }
    friend Symbol operator*(Symbol a, Symbol b) { return a.with(multiplied(*a.expressions, a.term, b.term)); }
    friend Symbol operator-(Symbol a, Symbol b) { return a + -b; }

    friend Symbol operator+(Symbol a, Symbol b) {
        Product both[] = {product(a.term), product(b.term)};
        return a.with(a.expressions->sum({both, both + 2}));
    }

    // A division is slow, and a reciprocal is often shared.
    friend Symbol operator/(Symbol a, Symbol b) {
        Index inverse = b.term.is_constant() ? ONE : a.expressions->make(OP_reciprocal, b.term.symbol);
        return a * a.with(Term{1 / b.term.factor, inverse});
    }

#define WITH_NUMBERS(operation)                                                     \
    friend Symbol operation(double a, Symbol b) { return operation(b.with(a), b); } \
    friend Symbol operation(Symbol a, double b) { return operation(a, a.with(b)); }
    WITH_NUMBERS(operator+)
    WITH_NUMBERS(operator-)
    WITH_NUMBERS(operator*)
    WITH_NUMBERS(operator/)
    WITH_NUMBERS(power)
    WITH_NUMBERS(pow)
    WITH_NUMBERS(hypot)
#undef WITH_NUMBERS

#define FUNCTION(name) \
    friend Symbol name(Symbol a) { return a.apply(OP_##name); }
    FUNCTION(sqrt)
    FUNCTION(exp)
    FUNCTION(log)
    FUNCTION(expit)
    FUNCTION(sin)
    FUNCTION(cos)
    FUNCTION(sinh)
    FUNCTION(cosh)
    FUNCTION(tanh)
#undef FUNCTION

    friend Symbol power(Symbol a, Symbol b) { return a.with(a.expressions->quick(OP_power, a.term, b.term)); }
    friend Symbol pow(Symbol a, Symbol b) { return power(a, b); }
    friend Symbol hypot(Symbol a, Symbol b) { return a.with(a.expressions->quick(OP_hypot, a.term, b.term)); }
    friend Symbol bell(Symbol a) { return expit(a) * expit(-a); }

    friend Symbol times(Symbol a, Symbol b) {
        if (a.term.is_constant()) return a.term.factor == 0 ? a : a * b;
        Expressions &all = *a.expressions;
        return a.with(Term{1, all.make(ABSOLUTE_PRODUCT, all.plain(a.term), all.plain(b.term))});
    }
};

// A derivative in the rule table is symbolic if its formula is valid for symbols. Any other, such as one that
// compares, is an instruction of its own, which evaluates that formula on numbers.
#define FORMULA(formula) [](auto a, auto b, auto y) -> decltype(formula) { return formula; }

template <class Formula>
constexpr bool is_symbolic = std::is_invocable_v<Formula, Symbol, Symbol, Symbol>;

template <class Formula>
Term derive(Formula formula, int op, Column column, Symbol a, Symbol b, Symbol y) {
    if constexpr (!is_symbolic<Formula>)
        return a.expressions->column(op, column, a.term, b.term);
    else if constexpr (std::is_same_v<decltype(formula(a, b, y)), Symbol>)
        return formula(a, b, y).term;
    else
        return {double(formula(a, b, y)), ONE};
}

inline Term partial_derivative(int op, Column column, Symbol a, Symbol b, Symbol y) {
    switch (code_of(op, column)) {
#define CASE(name, column, formula) \
    case code_of(OP_##name, column): return derive(FORMULA(formula), op, column, a, b, y);
#define RULE(name, arity, partials, value, da, db, daa, dab, dbb, edge) \
    CASE(name, BY_A, da)                                                \
    CASE(name, BY_B, db)                                                \
    CASE(name, BY_AA, daa)                                              \
    CASE(name, BY_AB, dab)                                              \
    CASE(name, BY_BB, dbb)
#include "table.h"
#undef RULE
#undef CASE
    }
    return {NAN, ONE};
}

}  // namespace sparsetrace
