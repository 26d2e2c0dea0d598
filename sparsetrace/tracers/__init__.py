"""Scalar tracers, and the engine that computes with them."""
