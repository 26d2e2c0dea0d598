"""Property tests for your own model. Running them needs Hypothesis: ``pip install 'sparsetrace[testing]'``."""

from sparsetrace.testing import strategies
from sparsetrace.testing.colorings import check_coloring
from sparsetrace.testing.sparsity import check_sparsity
from sparsetrace.testing.values import check_derivatives

__all__ = ["check_coloring", "check_derivatives", "check_sparsity", "strategies"]
