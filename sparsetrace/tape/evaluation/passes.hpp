// What a program calls: a pass over some of its steps, in one kind of number and one width.
#pragma once

#include <algorithm>

#include "sweeps.hpp"

namespace sparsetrace {

// A literal width unrolls each loop over lanes, and a local copy of the sweep can live in registers.
VECTORISED int forward_in_doubles(Sweep *sweep, const Step *start, const Step *end, int width) {
    SweepIn<double> s{*sweep};
    int on_path = width == 0   ? run_forward(&s, start, end, 0)
                  : width == 1 ? run_forward(&s, start, end, 1)
                  : width == 4 ? run_forward(&s, start, end, 4)
                  : width == 8 ? run_forward(&s, start, end, 8)
                               : run_forward(&s, start, end, MAX_WIDTH);
    sweep->stack_top = s.stack - s.lanes, sweep->dots = s.dots;
    return on_path;
}

VECTORISED void backward_in_doubles(Sweep *sweep, const Step *start, const Step *end, int width) {
    SweepIn<double> s{*sweep};
    width == 1   ? run_backward(&s, start, end, 1)
    : width == 4 ? run_backward(&s, start, end, 4)
    : width == 8 ? run_backward(&s, start, end, 8)
                 : run_backward(&s, start, end, MAX_WIDTH);
    sweep->stack_top = s.stack - s.lanes;
}

// Returns 0 if a guard fails.
inline int sweep_forward(Sweep *sweep, const Step *start, const Step *end, int width) {
    if (sweep->is_wide) {
        SweepIn<Wide> s{*sweep};
        int on_path = run_forward(&s, start, end, std::min(width, sweep->count));
        sweep->stack_top = s.stack - s.lanes, sweep->dots = s.dots;
        return on_path;
    }
    forget_range();
    int on_path = forward_in_doubles(sweep, start, end, width);
    sweep->has_left_range |= has_left_range();
    return on_path;
}

inline void sweep_backward(Sweep *sweep, const Step *start, const Step *end, int width) {
    if (sweep->is_wide) {
        SweepIn<Wide> s{*sweep};
        run_backward(&s, start, end, std::min(width, sweep->count));
        sweep->stack_top = s.stack - s.lanes;
        return;
    }
    forget_range();
    backward_in_doubles(sweep, start, end, width);
    sweep->has_left_range |= has_left_range();
}

// Whether a derivative flows through a huge value or slope. It goes over the values alone, and needs no stack.
inline bool meets_huge_number(Sweep *sweep, const Step *step, const Step *end) {
    SweepIn<double> s{*sweep};
    s.order = 0;
    for (; step < end; step++) {
        int op = step->code / 4, active = step->code % 4;
        if (active && op < RULE_COUNT && RULE_ARITY[op]) {
            Expansion<double> e = expand<double>(op, s.value(step->a), s.value(step->b), 1);
            if ((active & DA && fabs(e.first[0]) > LEAST_HUGE) || (active & DB && fabs(e.first[1]) > LEAST_HUGE))
                return true;
            s.scalars[step->y] = e.y;
        } else {
            run_forward(&s, step, step + 1, 0);
        }
        if (active && is_huge(s.value(step->y))) return true;
        if (!active || op != OP_row) continue;
        const double *coefficients = s.recorded + step->b;
        if (std::any_of(coefficients, coefficients + s.lists[step->a], is_huge)) return true;
    }
    sweep->dots = s.dots;
    return false;
}

}  // namespace sparsetrace
