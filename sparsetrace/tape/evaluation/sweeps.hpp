/* Forward and reverse sweeps over a schedule of steps.
 *
 * A step reads and writes *slots*. A slot holds one scalar and `width` lanes: going forward, a value and its
 * tangents; going backward, an adjoint and either more adjoints or that adjoint's tangents. Whatever the way
 * back needs is pushed on a *stack* on the way forward, so the reverse sweep evaluates no rule.
 *
 * A zero factor is absolute everywhere: 0 * inf = 0 * NaN = 0. So an arm of `where` that was not chosen, or a
 * singular derivative in another color, spoils nothing.
 *
 * Derivatives are doubles, or else wide numbers. range.hpp says when.
 */
#pragma once

#include "expansions.hpp"
#include "range.hpp"
#include "steps.hpp"

namespace sparsetrace {

enum { MAX_WIDTH = 16 };

struct Sweep {
    const double *inputs, *parameters;
    const double *recorded; /* the value of each node when it was recorded: constants, and what guards expect */
    double *outputs;
    int check_guards;

    /* The seed has `count` columns: those of a dense matrix, or else the colors from `first_color` on. */
    const double *seed;
    const int32_t *colors;
    int first_color, count;
    double *product;
    ptrdiff_t seed_stride, product_stride;

    int order;             /* of the derivatives on the stack; 0 if there is no way back */
    const double *weights; /* of the outputs, for order 2 */

    /* The memory holds the lanes, the scalars and the stack, in turn. The last two start at these numbers. */
    void *memory;
    ptrdiff_t first_scalar, stack_top;
    int is_wide, has_left_range;

    /* For dots. A list has its length, and then the slot of each operand, complemented if no derivative flows there. */
    const int32_t *lists;
    int32_t *moving; /* likewise the places, in the list at hand, of the operands whose lanes are not all zero */
    double *dots;    /* the value of each, which the first sweep leaves for the others */
    int knows_dots;
};

template <class Number>
struct SweepIn : Sweep {
    Number *lanes = static_cast<Number *>(memory), *scalars = lanes + first_scalar, *stack = lanes + stack_top;

    double value(int32_t slot) const { return double(scalars[slot]); }
};

/* Steps so common that they get code of their own, with the rule table's switch compiled away. */
#define COMMON_STEPS(X) \
    X(add, DA) X(add, DB) X(add, DA | DB) X(subtract, DA) X(subtract, DB) X(subtract, DA | DB) \
    X(multiply, DA) X(multiply, DB) X(multiply, DA | DB) X(divide, DA) X(square, DA)

#define EACH_LANE for (int k = 0; k < width; k++)

template <class Number>
INLINED Number *lanes_of(const SweepIn<Number> *s, ptrdiff_t slot, int width) { return s->lanes + slot * width; }

template <class Number>
INLINED Number absolute_product(Number a, Number b) { return a == 0 || b == 0 ? 0 : a * b; }

/* Whether a plain product with this factor is also the absolute one. */
INLINED int is_ordinary(double factor) { return fabs(factor) > 0 && fabs(factor) < INFINITY; }

template <class Number>
static OUTLINED void combine_with_care(Number *out, Number da, const Number *a, Number db, const Number *b, int width) {
    EACH_LANE out[k] = absolute_product(da, a[k]) + absolute_product(db, b[k]);
}

/* out = da * a + db * b, over the operands in `active`. `out` may be either of them. */
template <class Number>
INLINED void combine(Number *out, int active, Number da, const Number *a, Number db, const Number *b, int width) {
    Number sum[MAX_WIDTH];
    if (active == DB) da = db, a = b;
    if (active != (DA | DB)) db = 0, b = a;
    if (!is_ordinary(da) || (active == (DA | DB) && !is_ordinary(db))) {
        combine_with_care(out, da, a, db, b, width);
    } else if (active == (DA | DB)) {
        EACH_LANE sum[k] = da * a[k] + db * b[k];
        EACH_LANE out[k] = sum[k];
    } else {
        EACH_LANE sum[k] = da * a[k];
        EACH_LANE out[k] = sum[k];
    }
}

template <class Number>
INLINED void add_scaled(Number *out, Number factor, const Number *lanes, int width) {
    if (factor != 0) combine<Number>(out, DA | DB, 1, out, factor, lanes, width);
}

/* Every row of the identity matrix is a stretch of this array. */
static const double UNIT[2 * MAX_WIDTH + 1] = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1};
static_assert(MAX_WIDTH == 16);

template <class Number>
INLINED void read_seed(const Sweep *s, ptrdiff_t row, Number *out, int width) {
    if (s->colors) {
        uint32_t lane = (uint32_t)s->colors[row] - (uint32_t)s->first_color;
        const double *unit = UNIT + (lane < (uint32_t)s->count ? MAX_WIDTH - lane : 0);
        EACH_LANE out[k] = unit[k];
    } else {
        EACH_LANE out[k] = 0;
        for (int k = 0; k < s->count; k++) out[k] = s->seed[row * s->seed_stride + k];
    }
}

template <class Number>
INLINED void write_product(const Sweep *s, ptrdiff_t row, const Number *lanes) {
    double *out = s->product + row * s->product_stride;
    for (int k = 0; k < s->count; k++) out[k] = double(lanes[k]);
}

template <class Number>
static OUTLINED Expansion<Number> expand(int op, double a, double b, int order) {
    return expansion_of<Number>(op, a, b, order);
}

template <class Number>
INLINED void step_forward(SweepIn<Number> *s, const Step *step, int op, int active, Expansion<Number> e, int width) {
    s->scalars[step->y] = e.y;
    if (!active) return;
    const Number *a_lanes = lanes_of(s, step->a, width), *b_lanes = lanes_of(s, step->b, width);
    if (!is_sum(op) && s->order) {
        /* At order 2, the tangent of each partial derivative goes on the stack as well. */
        int partials = s->order == 2 ? second_partials(op, active) : 0;
        for (int side = 0; side < 2; side++) {
            int operands = partials >> (2 + side) & (DA | DB);
            if (!operands) continue;
            combine(s->stack, operands, e.second[side], a_lanes, e.second[side + 1], b_lanes, width);
            s->stack += width;
        }
        if (active & DA) *s->stack++ = e.first[0];
        if (active & DB) *s->stack++ = e.first[1];
    }
    combine(lanes_of(s, step->y, width), active, e.first[0], a_lanes, e.first[1], b_lanes, width);
}

template <class Number>
INLINED int is_zero(const Number *lanes, int width) {
    int any = 0;
    EACH_LANE any |= lanes[k] != 0;
    return !any;
}

/* Adds in the order of `dot_value`. */
template <class Number>
INLINED double row_value(const SweepIn<Number> *s, const int32_t *list, const double *coefficients) {
    double total = -0.0;
    for (int32_t j = 0; j < list[0]; j++)
        total += coefficients[j] * s->value(list[j + 1] < 0 ? ~list[j + 1] : list[j + 1]);
    return total;
}

/* A few colors move few operands of a long list, and the rows of a block need only look at those. */
template <class Number>
INLINED void find_moving(SweepIn<Number> *s, const int32_t *list, int width) {
    int32_t count = 0;
    for (int32_t j = 0; j < list[0]; j++) {
        s->moving[count + 1] = j;
        count += list[j + 1] >= 0 && !is_zero(lanes_of(s, list[j + 1], width), width);
    }
    s->moving[0] = count;
}

template <class Number>
INLINED void row_forward(SweepIn<Number> *s, const int32_t *list, const double *coefficients, Number *out, int width) {
    Number sum[MAX_WIDTH], check = 0;
    const int32_t *moving = s->moving + 1, count = s->moving[0];
    EACH_LANE sum[k] = 0;
    for (int32_t j = 0; j < count; j++) {
        const Number *lanes = lanes_of(s, list[moving[j] + 1], width), coefficient = coefficients[moving[j]];
        EACH_LANE sum[k] += coefficient * lanes[k];
    }
    EACH_LANE check += out[k] = sum[k];
    if (check == check) return;
    EACH_LANE out[k] = 0; /* a zero may have met an infinity */
    for (int32_t j = 0; j < count; j++)
        add_scaled<Number>(out, coefficients[moving[j]], lanes_of(s, list[moving[j] + 1], width), width);
}

/* Returns 0 if a guard fails. */
template <class Number>
INLINED int run_forward(SweepIn<Number> *s, const Step *step, const Step *end, int width) {
    static const Number zeros[MAX_WIDTH] = {};
    const int32_t *list_at_hand = NULL;
    for (; step < end; step++) {
        Number *y = s->scalars + step->y, *lanes = lanes_of(s, step->y, width);
        switch (step->code) {
        case CODE(OP_input, DA):
            *y = s->inputs[step->a];
            if (width) read_seed(s, step->a, lanes, width);
            break;
        case CODE(OP_parameter, 0): *y = s->parameters[step->a]; break;
        case CODE(OP_constant, 0): *y = s->recorded[step->a]; break;
        case CODE(OP_output, 0): lanes = const_cast<Number *>(zeros); /* fall through */
        case CODE(OP_output, DA):
            s->outputs[step->a] = double(*y);
            if (width && !s->order) write_product(s, step->a, lanes);
            break;
        case CODE(OP_guard, 0):
            if (double expected = s->recorded[step->a]; s->check_guards && *y != expected)
                if (*y == *y || expected == expected) return 0;
            break;
        case CODE(OP_row, 0):
        case CODE(OP_row, DA): {
            const int32_t *list = s->lists + step->a;
            if (!s->knows_dots) *s->dots = row_value(s, list, s->recorded + step->b);
            *y = *s->dots++;
            if (!width || step->code == CODE(OP_row, 0)) break;
            if (list != list_at_hand) find_moving(s, list_at_hand = list, width);
            row_forward(s, list, s->recorded + step->b, lanes, width);
            break;
        }
#define X(name, active)                                                                                             \
    case CODE(OP_##name, active):                                                                                   \
        if constexpr (std::is_same_v<Number, double>) {                                                             \
            step_forward(s, step, OP_##name, active, expand_##name(s->value(step->a), s->value(step->b)), width);   \
            break;                                                                                                  \
        }
        COMMON_STEPS(X)
#undef X
        default: {
            int op = step->code / 4, active = step->code % 4, order = !active ? 0 : s->order ? s->order : width > 0;
            step_forward(s, step, op, active, expand<Number>(op, s->value(step->a), s->value(step->b), order), width);
        }
        }
    }
    return 1;
}

/* Empties a slot, which is how the reverse sweep leaves it for its next tenant, and returns its scalar. */
template <class Number>
INLINED Number take(SweepIn<Number> *s, int32_t slot, Number *out, int width) {
    Number scalar = s->scalars[slot], *lanes = lanes_of(s, slot, width);
    EACH_LANE out[k] = lanes[k];
    EACH_LANE lanes[k] = 0;
    s->scalars[slot] = 0;
    return scalar;
}

template <class Number>
INLINED void step_backward(SweepIn<Number> *s, Step step, int op, int active, int width) {
    if (!active) return;
    Number lanes[MAX_WIDTH], adjoint = take(s, step.y, lanes, width);
    Number *a_lanes = lanes_of(s, step.a, width), *b_lanes = lanes_of(s, step.b, width);
    Number db = !(active & DB) ? 0 : !is_sum(op) ? *--s->stack : op == OP_add ? 1 : -1;
    Number da = !(active & DA) ? 0 : !is_sum(op) ? *--s->stack : 1;
    if (active & DA) add_scaled(a_lanes, da, lanes, width);
    if (active & DB) add_scaled(b_lanes, db, lanes, width);
    if (s->order != 2) return;
    if (active & DA) s->scalars[step.a] += absolute_product(da, adjoint);
    if (active & DB) s->scalars[step.b] += absolute_product(db, adjoint);
    int partials = second_partials(op, active);
    if (partials & (DAB | DBB)) add_scaled(b_lanes, adjoint, s->stack -= width, width);
    if (partials & (DAA | DAB)) add_scaled(a_lanes, adjoint, s->stack -= width, width);
}

template <class Number>
INLINED void row_backward(SweepIn<Number> *s, Step step, int width) {
    Number lanes[MAX_WIDTH], adjoint = take(s, step.y, lanes, width);
    const double *coefficients = s->recorded + step.b;
    const int32_t *slots = s->lists + step.a + 1, count = slots[-1];
    if (!is_zero(lanes, width))
        for (int32_t j = 0; j < count; j++)
            if (slots[j] >= 0) add_scaled<Number>(lanes_of(s, slots[j], width), coefficients[j], lanes, width);
    if (adjoint != 0)
        for (int32_t j = 0; j < count; j++)
            if (slots[j] >= 0) s->scalars[slots[j]] += absolute_product<Number>(coefficients[j], adjoint);
}

template <class Number>
INLINED void run_backward(SweepIn<Number> *s, const Step *start, const Step *step, int width) {
    Number lanes[MAX_WIDTH];
    while (step > start) {
        switch ((--step)->code) {
        case CODE(OP_input, DA):
            take(s, step->y, lanes, width);
            write_product(s, step->a, lanes);
            break;
        case CODE(OP_output, DA):
            if (s->order == 2) {
                s->scalars[step->y] += s->weights[step->a];
            } else {
                read_seed(s, step->a, lanes, width);
                add_scaled<Number>(lanes_of(s, step->y, width), 1, lanes, width);
            }
            break;
        case CODE(OP_row, DA): row_backward(s, *step, width); break;
#define X(name, active) case CODE(OP_##name, active): step_backward(s, *step, OP_##name, active, width); break;
        COMMON_STEPS(X)
#undef X
        default: step_backward(s, *step, step->code / 4, step->code % 4, width);
        }
    }
}

}  // namespace sparsetrace
