// The algebra between the elements, and the list of all the work that it and they have to do.
//
// Its symbols are *cells*: the arguments, the sums of products that it is asked for, and what elements store.
#pragma once

#include "routines.hpp"

namespace sparsetrace {

struct Sum {
    Index cell, start, count;  // its products, in the order in which they are added
    SumKind kind;
};

// A routine, and the cells of each of its instances.
struct Batch {
    Routine routine;
    vector<Index> operands, first_cells;

    Batch(Routine made, Index count)
        : routine(std::move(made)), operands(size_t(count) * routine.n_operands), first_cells(count) {}

    Index *operands_of(Index instance) { return operands.data() + size_t(instance) * routine.n_operands; }
    double constant(Index instance, Index k) const {
        return routine.constants[size_t(instance) * routine.n_constants + k];
    }

    // What a term of the routine is in one instance.
    Term resolve(Index instance, Term term) {
        const Instruction &expression = routine.expressions[term.symbol];
        if (term.is_constant()) return term;
        if (expression.code == TABLE) return {term.factor * constant(instance, expression.a), ONE};
        if (expression.code == LOAD) return {term.factor, operands_of(instance)[expression.a]};
        return {term.factor, first_cells[instance] + routine.column[term.symbol]};
    }
};

struct Instance {
    Index batch, number;
};

// Everything is listed after what it needs.
struct Plan {
    Budget budget;
    vector<Index> levels;  // of each cell: 0 for an argument, or else 1 more than the highest that it needs
    vector<Sum> sums;
    vector<Product> products;
    vector<Batch> batches;
    vector<Instance> instances;
    vector<Edge> results;  // `from` is a position in the result
    vector<Check> checks;  // of cells
    bool exact;            // whether the results must be rounded as they are written
    Index n_arguments;
    Index floor = 0;  // new work comes after this level

    Plan(Index n_arguments, int64_t budget, bool exact)
        : budget{budget}, levels(FIRST_ARGUMENT + n_arguments), exact(exact), n_arguments(n_arguments) {}

    // Many products get all the room that the budget allows. Pages cost nothing until they are touched, and doubling
    // would touch up to three times as many.
    void make_room(size_t count) {
        size_t needed = products.size() + count;
        if (needed > products.capacity() && needed * sizeof(Product) > HUGE_PAGE)
            products.reserve(std::max(2 * needed, size_t(budget.left)));
    }

    Index add_sum(Span<Product> terms, SumKind kind = LINEAR_SUM) {
        Index level = floor;
        for (Product term : terms) {
            level = std::max({level, levels[term.a], levels[term.b]});
            if (term.b != ONE) kind = SUM_OF_PRODUCTS;
        }
        sums.push_back({length(levels), length(products), length(terms), kind});
        make_room(terms.size());
        products.insert(products.end(), terms.first, terms.last);
        levels.push_back(level + 1);
        return sums.back().cell;
    }

    Index add_single(Product term, SumKind kind = LINEAR_SUM) { return add_sum({&term, &term + 1}, kind); }

    Index cell_of(Term term) { return term.factor == 1 ? term.symbol : add_single(product(term)); }

    Term sum(Span<Product> terms) {
        terms = collected(terms);
        Product first = terms[0];
        if (terms.size() == 1) return {first.factor, first.b == ONE ? first.a : add_single({1, first.a, first.b})};
        // A cell that many products share is fetched once, and not for each.
        for (Index common : {first.a, first.b}) {
            auto has_it = [&](Product term) { return term.a == common || term.b == common; };
            if (common == ONE || terms.size() < 4 || !std::all_of(terms.first, terms.last, has_it)) continue;
            for (Product &term : terms) term = {term.factor, term.a == common ? term.b : term.a, ONE};
            return multiplied(*this, {1, common}, sum(terms));
        }
        // In a recurrence, the term that is ready last is best added last.
        auto earlier = [&](Product s, Product t) { return levels[s.a] < levels[t.a]; };
        if (floor) std::iter_swap(std::max_element(terms.first, terms.last, earlier), terms.last - 1);
        return {1, add_sum(terms)};
    }

    // Its operands must be filled in. It gets a cell even if it stores nothing, to hold its level.
    void add_instance(Instance instance) {
        Batch &batch = batches[instance.batch];
        Index level = floor, *operands = batch.operands_of(instance.number);
        for (Index k = 0; k < batch.routine.n_operands; k++) level = std::max(level, levels[operands[k]]);
        budget.spend(batch.routine.entries.size());
        batch.first_cells[instance.number] = length(levels);
        levels.insert(levels.end(), std::max<size_t>(1, batch.routine.stored.size()), level + 1);
        instances.push_back(instance);
    }
};

}  // namespace sparsetrace
