"""Plain evaluations of a function that is only ever called."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from sparsetrace.detection.progress import Progress
from sparsetrace.detection.sites import Site
from sparsetrace.detection.workers import Map
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.running.alignment import warn_of_alignment


class OutsideDomain(Exception):
    """An output was infinite or NaN, as the message says, or else the function raised this error's cause."""


class BlackBox:
    """Evaluates a call at many points, and checks that the outputs can be compared."""

    def __init__(self, call: Call, name: str, mapper: Map, progress: Progress) -> None:
        self.call, self.name, self.mapper, self.progress = call, name, mapper, progress
        with np.errstate(all="ignore"):
            outputs, self.layout, _ = call.own_outputs(call.plain_result(call.point))
        warn_of_alignment(call)
        self.shape = len(outputs), len(call.inputs)
        try:
            self._checked(outputs)
        except OutsideDomain as error:
            raise ValueError(f"{name} is not finite at the given point: {error}") from None

    def outputs(self, site: Site, points: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return map(self._checked, self._unchecked(site, points))

    def at(self, site: Site) -> np.ndarray:
        (outputs,) = self.outputs(site, [site.inputs])
        return outputs

    def require_repeatable(self, site: Site, before: np.ndarray) -> None:
        after = self.at(site)
        if (after != before).any():
            k = (after != before).argmax()
            raise ValueError(
                f"{self.name} is noisy: at one and the same point, output {k} was {float(before[k])!r} and then "
                f"{float(after[k])!r}. Probing needs repeatable results. Fix any random seed, and reset any state, "
                "such as a solver's warm start, inside the function."
            )

    def _unchecked(self, site: Site, points: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        try:
            yield from self.mapper(partial(_quietly, self.call, site.parameters), points)
        except (ValueError, ArithmeticError) as error:
            raise OutsideDomain from error

    def _checked(self, outputs: np.ndarray) -> np.ndarray:
        self.progress.advance()
        if len(outputs) != self.shape[0]:
            raise ValueError(f"{self.name} returned {self.shape[0]} outputs, and at another call {len(outputs)}")
        if not np.isfinite(outputs).all():
            k = np.isfinite(outputs).argmin()
            raise OutsideDomain(f"output {k} is {outputs[k]}")
        return outputs


def _quietly(call: Call, parameters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return call.evaluate(inputs, parameters)
