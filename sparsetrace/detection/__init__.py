"""From a function to its sparsity pattern."""
