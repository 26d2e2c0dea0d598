"""SciPy's and cyipopt's solvers, with exact derivatives supplied and the model replayed from a compiled tape.

Each takes the arguments of the solver of the same name, calls that solver, and returns its result.
"""

from sparsetrace.frontend.hooks.install import find_obstacle as _find_obstacle
from sparsetrace.solvers.boundary_value import solve_bvp
from sparsetrace.solvers.fitting import curve_fit, least_squares
from sparsetrace.solvers.initial_value import odeint, solve_ivp
from sparsetrace.solvers.ipopt import minimize_ipopt
from sparsetrace.solvers.minimization import minimize
from sparsetrace.solvers.roots import root

__all__ = ["curve_fit", "least_squares", "minimize", "minimize_ipopt", "odeint", "root", "solve_bvp", "solve_ivp"]

_find_obstacle()  # now, so that the first solve is no slower than the rest
