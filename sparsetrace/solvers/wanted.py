"""Which derivative a solver wants, and in what form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.formats import Format
from sparsetrace.solvers.arguments import Bounds
from sparsetrace.solvers.costs import NO_RIVAL, Rival
from sparsetrace.solvers.tapes import Kind


@dataclass(frozen=True)
class Wanted:
    """Its results have the entries of ``structure``, if that is given."""

    kind: Kind
    format: Format = "dense"
    rival: Rival = NO_RIVAL
    structure: sp.csr_array | None = None
    max_entries: int | None = None  # past which the solver does better without
    users_pattern: Any = None  # for differences
    bounds: Bounds | None = None  # for differences
    leads_away: bool = False  # the solver would stay where the derivative misses a slope, at the start or on a bound
    is_seldom: bool = False  # many solves end before a long tape's kernel has paid

    @property
    def is_first_order(self) -> bool:
        return self.kind._order == 1


def is_sparse(matrix: sp.sparray, least_size: int) -> bool:
    """Whether sparse linear algebra is the faster, given the number of columns from which it can be."""
    return matrix.shape[1] >= least_size and matrix.nnz <= 0.1 * math.prod(matrix.shape)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
