/* The rule table: one row for each elementwise operation y = op(a, b).
 *
 *   RULE(name, arity, partials, y, dy/da, dy/db, d2y/da2, d2y/dadb, d2y/db2, edge)
 *
 * `partials` lists the derivatives that do not vanish everywhere, and JUMP if y is discontinuous.
 * `edge` is true at a kink or a jump. A row named after a NumPy or SciPy ufunc serves that ufunc.
 * The file is included once for each meaning of RULE, so it has no include guard.
 */

/* Leaves of a tape */
RULE(constant,      0, 0, NAN, 0, 0, 0, 0, 0, 0)
RULE(input,         0, 0, NAN, 0, 0, 0, 0, 0, 0)
RULE(parameter,     0, 0, NAN, 0, 0, 0, 0, 0, 0)

/* Arithmetic */
RULE(add,           2, DA|DB,         a + b, 1, 1, 0, 0, 0, 0)
RULE(subtract,      2, DA|DB,         a - b, 1, -1, 0, 0, 0, 0)
RULE(multiply,      2, DA|DB|DAB,     a * b, b, a, 0, 1, 0, 0)
RULE(divide,        2, DA|DB|DAB|DBB, a / b, 1 / b, -y / b, 0, -1 / (b * b), 2 * y / (b * b), 0)
RULE(negative,      1, DA,            -a, -1, 0, 0, 0, 0, 0)
RULE(positive,      1, DA,            a, 1, 0, 0, 0, 0, 0)
RULE(deg2rad,       1, DA,            a * RADIAN, RADIAN, 0, 0, 0, 0, 0)
RULE(rad2deg,       1, DA,            a * (1 / RADIAN), 1 / RADIAN, 0, 0, 0, 0, 0)

/* Powers and roots */
RULE(square,        1, CURVE, a * a, 2 * a, 0, 2, 0, 0, 0)
RULE(reciprocal,    1, CURVE, 1 / a, -y * y, 0, 2 * y * y * y, 0, 0, 0)
RULE(sqrt,          1, CURVE, sqrt(a), 0.5 / y, 0, -0.25 / (a * y), 0, 0, 0)
RULE(cbrt,          1, CURVE, cbrt(a), 1 / (3 * y * y), 0, -2 / (9 * a * y * y), 0, 0, 0)
RULE(power,         2, SURFACE|JUMP, power(a, b), times(b, power(a, b - 1)), times(y, log(a)),
                    times(b * (b - 1), power(a, b - 2)), times(power(a, b - 1), 1 + b * log(a)),
                    times(y, log(a) * log(a)), a == 0 && b == 0)
RULE(hypot,         2, SURFACE, hypot(a, b), ratio(a, y), ratio(b, y),
                    (b / y) * (b / y) / y, -(a / y) * (b / y) / y, (a / y) * (a / y) / y, y == 0)

/* Exponentials and logarithms */
RULE(exp,           1, CURVE, exp(a), y, 0, y, 0, 0, 0)
RULE(exp2,          1, CURVE, exp2(a), LN2 * y, 0, LN2 * LN2 * y, 0, 0, 0)
RULE(expm1,         1, CURVE, expm1(a), exp(a), 0, exp(a), 0, 0, 0)
RULE(log,           1, CURVE, log(a), 1 / a, 0, -1 / (a * a), 0, 0, 0)
RULE(log2,          1, CURVE, log2(a), 1 / (LN2 * a), 0, -1 / (LN2 * a * a), 0, 0, 0)
RULE(log10,         1, CURVE, log10(a), 1 / (LN10 * a), 0, -1 / (LN10 * a * a), 0, 0, 0)
RULE(log1p,         1, CURVE, log1p(a), 1 / (1 + a), 0, -1 / ((1 + a) * (1 + a)), 0, 0, 0)
RULE(logaddexp,     2, SURFACE, logaddexp(a, b), expit(a - b), expit(b - a),
                    bell(a - b), -bell(a - b), bell(a - b), 0)
RULE(logaddexp2,    2, SURFACE, logaddexp(LN2 * a, LN2 * b) / LN2, expit(LN2 * (a - b)), expit(LN2 * (b - a)),
                    LN2 * bell(LN2 * (a - b)), -LN2 * bell(LN2 * (a - b)), LN2 * bell(LN2 * (a - b)), 0)
RULE(expit,         1, CURVE, expit(a), bell(a), 0, -bell(a) * tanh(a / 2), 0, 0, 0)
RULE(erf,           1, CURVE, erf(a), gauss(a), 0, -2 * a * gauss(a), 0, 0, 0)
RULE(erfc,          1, CURVE, erfc(a), -gauss(a), 0, 2 * a * gauss(a), 0, 0, 0)

/* Trigonometric and hyperbolic functions */
RULE(sin,           1, CURVE, sin(a), cos(a), 0, -y, 0, 0, 0)
RULE(cos,           1, CURVE, cos(a), -sin(a), 0, -y, 0, 0, 0)
RULE(tan,           1, CURVE, tan(a), 1 + y * y, 0, 2 * y * (1 + y * y), 0, 0, 0)
RULE(arcsin,        1, CURVE, asin(a), 1 / sqrt((1 - a) * (1 + a)), 0, a * pow((1 - a) * (1 + a), -1.5), 0, 0, 0)
RULE(arccos,        1, CURVE, acos(a), -1 / sqrt((1 - a) * (1 + a)), 0, -a * pow((1 - a) * (1 + a), -1.5), 0, 0, 0)
RULE(arctan,        1, CURVE, atan(a), 1 / (1 + a * a), 0, -2 * a / power(1 + a * a, 2), 0, 0, 0)
RULE(arctan2,       2, SURFACE|JUMP, atan2(a, b), b / (a * a + b * b), -a / (a * a + b * b),
                    -2 * a * b / power(a * a + b * b, 2), (a - b) * (a + b) / power(a * a + b * b, 2),
                    2 * a * b / power(a * a + b * b, 2), a == 0 && b <= 0)
RULE(sinh,          1, CURVE, sinh(a), cosh(a), 0, y, 0, 0, 0)
RULE(cosh,          1, CURVE, cosh(a), sinh(a), 0, y, 0, 0, 0)
RULE(tanh,          1, CURVE, tanh(a), 4 * bell(2 * a), 0, -8 * y * bell(2 * a), 0, 0, 0)
RULE(arcsinh,       1, CURVE, asinh(a), 1 / hypot(1, a), 0, -a / power(hypot(1, a), 3), 0, 0, 0)
RULE(arccosh,       1, CURVE, acosh(a), 1 / sqrt((a - 1) * (a + 1)), 0, -a * pow((a - 1) * (a + 1), -1.5), 0, 0, 0)
RULE(arctanh,       1, CURVE, atanh(a), 1 / ((1 - a) * (1 + a)), 0, 2 * a / power((1 - a) * (1 + a), 2), 0, 0, 0)

/* Piecewise linear. At a tie the two sides share the derivative equally. */
RULE(absolute,      1, DA,         fabs(a), sign(a), 0, 0, 0, 0, a == 0)
RULE(maximum,       2, DA|DB,      a >= b || a != a ? a : b, share(a, b), share(b, a), 0, 0, 0, !(a < b || a > b))
RULE(minimum,       2, DA|DB,      a <= b || a != a ? a : b, share(b, a), share(a, b), 0, 0, 0, !(a < b || a > b))
RULE(fmax,          2, DA|DB,      fmax(a, b), b != b ? 1 : share(a, b), a != a ? 1 : share(b, a), 0, 0, 0, a == b)
RULE(fmin,          2, DA|DB,      fmin(a, b), b != b ? 1 : share(b, a), a != a ? 1 : share(a, b), 0, 0, 0, a == b)
RULE(copysign,      2, DA|JUMP,    copysign(a, b), sign(a) * copysign(1, b), 0, 0, 0, 0, a == 0 || b == 0)
RULE(remainder,     2, DA|DB|JUMP, modulo(a, b), 1, -quotient(a, b), 0, 0, 0, y == 0)
RULE(fmod,          2, DA|DB|JUMP, fmod(a, b), 1, -rint((a - y) / b), 0, 0, 0, y == 0)
RULE(heaviside,     2, DB|JUMP,    a == 0 ? b : a != a ? a : a > 0, 0, a == 0, 0, 0, 0, a == 0)
RULE(nextafter,     2, DA,         nextafter(a, b), 1, 0, 0, 0, 0, 0)
RULE(ldexp,         2, DA,         scale(a, b), scale(1, b), 0, 0, 0, 0, 0)

/* Piecewise constant */
RULE(sign,          1, JUMP, sign(a), 0, 0, 0, 0, 0, a == 0)
RULE(signbit,       1, JUMP, signbit(a) != 0, 0, 0, 0, 0, 0, a == 0)
RULE(floor,         1, JUMP, floor(a), 0, 0, 0, 0, 0, a == y)
RULE(ceil,          1, JUMP, ceil(a), 0, 0, 0, 0, 0, a == y)
RULE(trunc,         1, JUMP, trunc(a), 0, 0, 0, 0, 0, a == y && a != 0)
RULE(rint,          1, JUMP, rint(a), 0, 0, 0, 0, 0, fabs(a - y) == 0.5)
RULE(floor_divide,  2, JUMP, quotient(a, b), 0, 0, 0, 0, 0, fmod(a, b) == 0)
RULE(spacing,       1, 0,    nextafter(a, a < 0 ? -INFINITY : INFINITY) - a, 0, 0, 0, 0, 0, 0)
RULE(binade,        1, JUMP, binade(a), 0, 0, 0, 0, 0, a == 0 || fabs(scale(a, -y)) == 0.5)
RULE(isnan,         1, 0,    a != a, 0, 0, 0, 0, 0, 0)
RULE(isinf,         1, 0,    isinf(a) != 0, 0, 0, 0, 0, 0, 0)
RULE(isfinite,      1, 0,    isfinite(a) != 0, 0, 0, 0, 0, 0, 0)

/* Comparisons and logic */
RULE(less,          2, JUMP, a < b, 0, 0, 0, 0, 0, a == b)
RULE(less_equal,    2, JUMP, a <= b, 0, 0, 0, 0, 0, a == b)
RULE(greater,       2, JUMP, a > b, 0, 0, 0, 0, 0, a == b)
RULE(greater_equal, 2, JUMP, a >= b, 0, 0, 0, 0, 0, a == b)
RULE(equal,         2, JUMP, a == b, 0, 0, 0, 0, 0, a == b)
RULE(not_equal,     2, JUMP, a != b, 0, 0, 0, 0, 0, a == b)
RULE(logical_not,   1, 0,    a == 0, 0, 0, 0, 0, 0, 0)
RULE(logical_and,   2, 0,    a != 0 && b != 0, 0, 0, 0, 0, 0, 0)
RULE(logical_or,    2, 0,    a != 0 || b != 0, 0, 0, 0, 0, 0, 0)
RULE(logical_xor,   2, 0,    (a != 0) != (b != 0), 0, 0, 0, 0, 0, 0)

/* Building blocks of lowerings */
/* a if b holds, else the zero that changes no sum: where(c, u, v) = keep_if(u, c) + keep_if(v, not c). */
RULE(keep_if,       2, DA,    b != 0 ? a : -0.0, b != 0, 0, 0, 0, 0, 0)
RULE(stop_gradient, 1, 0,     a, 0, 0, 0, 0, 0, 0)
/* a minus its present value: the variable of a Taylor model. */
RULE(displacement,  1, DA,    0, 1, 0, 0, 0, 0, 0)
/* The place of a in the lookup table b, and the entry of that table at the place a. */
RULE(bisect,        2, JUMP,  bisect(a, b), 0, 0, 0, 0, 0, a == look_up(y - 1, b))
RULE(look_up,       2, 0,     look_up(a, b), 0, 0, 0, 0, 0, 0)
/* Has the value b, and depends on a in a way that is not known. */
RULE(opaque,        2, CURVE, b, NAN, 0, NAN, 0, 0, 0)
