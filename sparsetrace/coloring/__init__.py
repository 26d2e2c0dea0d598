"""Group the columns and rows of a sparse matrix so that a few products give every entry."""

from sparsetrace.coloring.api import color_hessian, color_jacobian
from sparsetrace.coloring.result import Coloring

__all__ = ["Coloring", "color_hessian", "color_jacobian"]
