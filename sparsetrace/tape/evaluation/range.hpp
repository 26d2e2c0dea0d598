// When doubles are too narrow for the chain rule, in the sweeps and in compiled kernels alike.
//
// At x = 400 the slope of 1 / (1 + exp(x)) is 1e-348 times 1e174. The first factor underflows, and the processor notes
// that at no cost. Yet most underflows are harmless, as in the tail of a Gaussian: only a huge factor can bring what
// was lost back into range. So a derivative is redone in wide numbers if it has both left the range and met one.
#pragma once

#include <cfenv>
#include <cmath>

namespace sparsetrace {

constexpr double LEAST_HUGE = 1e40;

inline bool is_huge(double a) { return (std::fabs(a) > LEAST_HUGE) & (std::fabs(a) < INFINITY); }

// Since this thread last called `forget_range`.
inline bool has_left_range() { return std::fetestexcept(FE_UNDERFLOW | FE_OVERFLOW); }

inline void forget_range() {
    if (has_left_range()) std::feclearexcept(FE_UNDERFLOW | FE_OVERFLOW);  // which is far slower than the test
}

}  // namespace sparsetrace
