// Numbers with the digits of a double and an exponent without bounds, after Fukushima's X-numbers.
#pragma once

#include <cmath>
#include <utility>

namespace sparsetrace {

// fraction * STEP^steps. Arithmetic rounds just as on doubles, so the two differ only where a double leaves its range.
class Wide {
    static constexpr double STEP = 0x1p512, HALF_STEP = 0x1p256;
    double fraction, steps;  // the fraction is within half a step of 1, or else it is the whole number

    bool is_ordinary() const { return fraction != 0 && std::isfinite(fraction); }

public:
    Wide() = default;

    Wide(double number, double count = 0) : fraction(number), steps(is_ordinary() ? count : 0) {
        if (!is_ordinary()) return;
        while (std::fabs(fraction) >= HALF_STEP) fraction /= STEP, steps++;
        while (std::fabs(fraction) < 1 / HALF_STEP) fraction *= STEP, steps--;
    }

    explicit operator double() const {
        return steps == 0 ? fraction : std::ldexp(fraction, 512 * int(std::fmax(-4, std::fmin(steps, 4))));
    }

    friend bool operator==(Wide a, Wide b) { return a.fraction == b.fraction && a.steps == b.steps; }
    friend bool operator!=(Wide a, Wide b) { return !(a == b); }
    friend bool is_ordinary(Wide a) { return a.is_ordinary(); }

    friend Wide operator-(Wide a) { return {-a.fraction, a.steps}; }
    friend Wide operator-(Wide a, Wide b) { return a + -b; }
    friend Wide operator*(Wide a, Wide b) { return {a.fraction * b.fraction, a.steps + b.steps}; }
    friend Wide operator/(Wide a, Wide b) { return {a.fraction / b.fraction, a.steps - b.steps}; }
    Wide &operator+=(Wide other) { return *this = *this + other; }

    friend Wide operator+(Wide a, Wide b) {
        if (a.steps == b.steps || !a.is_ordinary() || !b.is_ordinary())
            return {a.fraction + b.fraction, a.is_ordinary() ? a.steps : b.steps};
        if (a.steps < b.steps) std::swap(a, b);
        return a.steps == b.steps + 1 ? Wide(a.fraction + b.fraction / STEP, a.steps) : a;
    }

    friend Wide sqrt(Wide a) {
        double half = std::floor(a.steps / 2);
        return {std::sqrt(a.fraction) * (a.steps == 2 * half ? 1 : HALF_STEP), half};
    }

    friend Wide pow(Wide a, Wide exponent) {
        double b = double(exponent);
        if (!a.is_ordinary() || !std::isfinite(b)) return std::pow(double(a), b);
        if (a.fraction < 0) return std::pow(-1.0, b) * pow(-a, b);
        if (std::fabs(a.steps) > 1) return pow(sqrt(a), 2 * b);
        if (double plain = std::pow(double(a), b); std::isnormal(plain)) return plain;
        Wide root = pow(a, b / 2);
        return root * root;
    }

    // The rest of what the rule table applies to numbers that may be out of range.
    friend Wide power(Wide a, Wide b) { return b == 2 ? a * a : pow(a, b); }
    friend Wide times(Wide a, Wide b) { return a == 0 ? 0 : a * b; }
    friend Wide hypot(Wide a, Wide b) { return sqrt(a * a + b * b); }
    friend Wide log(Wide a) { return std::log(a.fraction) + a.steps * std::log(STEP); }
};

}  // namespace sparsetrace
