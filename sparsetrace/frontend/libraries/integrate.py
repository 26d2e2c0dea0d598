"""``scipy.integrate``. Its rules for samples, such as ``simpson``, are plain Python and need nothing."""

from scipy import integrate

from sparsetrace.frontend.libraries.lookup import find
from sparsetrace.frontend.libraries.solvers import refuse_when_called_back

refuse_when_called_back(find(integrate, "quad quad_vec dblquad tplquad nquad odeint solve_ivp solve_bvp"))
