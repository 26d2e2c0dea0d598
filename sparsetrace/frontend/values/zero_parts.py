"""The zero part of a number such as ``1j`` gives no term in a product, which keeps tapes short and patterns tight.

In NumPy that term is a zero with a sign, or NaN. Where f can tell, it runs again with the terms kept.
"""

from dataclasses import dataclass, field

import numpy as np

from sparsetrace.frontend.values.engine import Engine


class ZeroPartsMatter(BaseException):
    """Ends the runs that have dropped them. It comes after f has returned."""


@dataclass
class ZeroParts:
    """What one run has done with them."""

    are_kept: bool = False
    are_dropped: bool = False
    has_lost_signs: bool = False  # a part of a product has had no term at all
    are_read: bool = False  # by a step that tells a zero's sign, or NaN in one part from NaN in both
    factors: list[np.ndarray] = field(
        default_factory=list
    )  # the cells that they would have multiplied, in a derivative

    def have_hidden_nan(self, engine: Engine) -> bool:
        return bool(self.factors) and not np.isfinite(engine.values(np.concatenate(self.factors))).all()
