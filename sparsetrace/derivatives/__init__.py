"""Sparse derivatives in one line: detect, color, evaluate the compressed products, decompress."""

from sparsetrace.derivatives.functions import gradient, hessian, hessp, jacobian, lagrangian_hessian
from sparsetrace.derivatives.ipopt import IpoptProblem
from sparsetrace.derivatives.tape import Tape, trace

__all__ = ["IpoptProblem", "Tape", "gradient", "hessian", "hessp", "jacobian", "lagrangian_hessian", "trace"]
