"""Products of a derivative with given seeds, which need no pattern."""

import inspect
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsetrace.derivatives.backend import real_array
from sparsetrace.derivatives.kinks import Kinks
from sparsetrace.derivatives.recorder import Recorder, Target
from sparsetrace.derivatives.sides import Kind, Sample
from sparsetrace.derivatives.signatures import by_position, described, name_of, signature_of, split_after
from sparsetrace.derivatives.typed import OwnDoc
from sparsetrace.errors import offering
from sparsetrace.frontend.running.options import Options
from sparsetrace.tape.evaluation.program import Point, Program

Product = tuple[np.ndarray, np.ndarray]
"""It comes after the outputs."""


class Products:
    """For the derivatives of one order. Not safe for two threads at once."""

    def __init__(self, target: Target, options: Options, order: int, replay: bool) -> None:
        self.recorder = Recorder(target, replace(options, local=False, order=order), replay)
        self._kinks = Kinks(self.recorder, order, remembers=False)

    def at(
        self,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        kind: Kind,
        action: Callable[[Program, Point], Product],
        weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """The product that ``action`` gives at these arguments, mended where f has a kink inside."""

        def measure(program: Program, point: Point, _: object) -> Sample:
            outputs, product = action(program, point)
            return outputs, csr_array(product)

        def mended_action(program: Program, point: Point) -> Product:
            self.recorder.call.require_real("a product with a derivative")
            outputs, product = action(program, point)
            mended = self._kinks.mended(
                program, point, weights, measure, measure, kind, lambda: (outputs, csr_array(product))
            )
            return outputs, product if mended is None else mended.toarray()

        return self.recorder.sweep(args, kwargs, mended_action)[1]


class HessianProduct:
    """The Hessian of f times a vector. Call it as you would call f, with ``p`` after ``x``. Threads may share it."""

    __doc__ = OwnDoc(__doc__)  # type: ignore[assignment]

    def __init__(self, target: Target, options: Options, replay: bool) -> None:
        self._target, self._options, self._replay = target, options, replay
        self._products, self._lock = Products(target, options, 2, replay), threading.RLock()

    def __call__(self, /, *args: Any, **kwargs: Any) -> np.ndarray:
        usage = "the product with a Hessian is called as (x, p), with a number in p for each input"
        p, others, _ = split_after(self._target.argnums, "p", args, kwargs, usage)
        vector, weights = real_array("p", p), np.ones(1)

        def product(program: Program, point: Point) -> Product:
            m, n = program.graph.shape
            if m != 1:
                raise ValueError(f"hessp needs a function with one output, not {m}")
            if vector.size != n:
                raise ValueError(f"p must hold one number for each of the {n} inputs, not {vector.size}")
            return program.hvp(point, vector.reshape(n, 1), weights)

        others, kwargs = by_position(self._target.f, self._target.argnums, others, kwargs)
        with self._lock, offering(HessianProduct):
            return self._products.at(others, kwargs, "by input", product, weights).reshape(vector.shape)

    @property
    def __signature__(self) -> inspect.Signature | None:
        return signature_of(self._target.f, self._target.argnums, "p")

    def _help(self) -> str:
        how = f"It returns an array in the shape of p, with replay={self._replay}."
        return described("p times the Hessian of {}", self._target.f, self._target.argnums, self.__signature__, how)

    def __reduce__(self) -> tuple[type, tuple[Target, Options, bool]]:
        return type(self), (self._target, self._options, self._replay)

    def __repr__(self) -> str:
        return f"<HessianProduct of {name_of(self._target.f)}>"
