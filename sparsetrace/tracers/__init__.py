"""Scalar tracers, and the engine that computes with them."""

from sparsetrace.tracers.scalar import Dual, GradientTracer, HessianTracer

__all__ = ["Dual", "GradientTracer", "HessianTracer"]
