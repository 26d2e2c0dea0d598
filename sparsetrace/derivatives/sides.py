"""A derivative as its limit from several sides of a point."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.extrapolation import Limits, extrapolate
from sparsetrace.derivatives.sparsity import rows_of

Kind = Literal["by output", "by input", "symmetric"]
"""What the rows of a derivative stand for."""
Sample = tuple[np.ndarray, sp.csr_array]
"""The outputs and a derivative."""
Ray = Callable[[], Iterator[Sample]]
"""Gives the samples along one direction, from the nearest on, for as long as f is defined."""

_NOISE = 1e-9  # all that there is to a formula for zero is rounding, which is sized against the other entries
_LEAST_KINK = 1e-7  # a limit's error is itself estimated from noise, and may come out too small by chance


class Verdict(NamedTuple):
    """``matrix`` is None if the chain rule's result stands. ``undecided`` lists rows."""

    matrix: sp.csr_array | None
    undecided: np.ndarray
    is_settled: bool
    """Whether further rays could have changed nothing."""


class _Outgrown(Exception):
    """A sample has nonzeros in new places."""


class Sides:
    """Holds the chain rule's result against its limits along some rays, row by row.

    A row stands if it is the limit along any ray, since then it is right wherever f is smooth. It also stands at a true
    kink or jump, where two limits differ or one is infinite. Otherwise it is replaced with the common limit.

    At a point that ``is_within_threshold``, a slope that is only slightly off its limit stands too. It comes from a
    floor that keeps a matrix regular, as in ``q * maximum(abs(q), 1e-8)``. Nor is an output that is so slightly off a
    jump: the guard has put its threshold in place of the zero.
    """

    def __init__(self, here: Sample, kind: Kind, is_within_threshold: bool) -> None:
        self._keeps_floors = is_within_threshold
        self._here, self._rows_are_outputs, self._is_symmetric = here, kind == "by output", kind == "symmetric"
        self._keys = np.sort(_keys_of(here[1]))  # of the entries that are followed

    def verdict(self, rays: Sequence[Ray]) -> Verdict:
        while True:
            try:
                with np.errstate(all="ignore"):
                    return self._compare(rays)
            except _Outgrown:
                continue

    def _compare(self, rays: Sequence[Ray]) -> Verdict:
        (outputs, matrix), count = self._here, len(self._keys)
        n_rows, n_columns = matrix.shape
        rows, own = self._keys // max(n_columns, 1), self._flat(self._here)
        # The outputs follow the entries, each in a row of its own.
        all_rows = np.concatenate([rows, n_rows + np.arange(len(outputs))])

        def in_any(flags: np.ndarray) -> np.ndarray:
            """For each row: whether one of its entries is flagged, or an output that it is about."""
            of_outputs = flags[count:] if self._rows_are_outputs else flags[count:].any()
            return (np.bincount(rows[flags[:count]], minlength=n_rows) > 0) | of_outputs

        is_output = all_rows >= n_rows
        is_open, is_unclear = ~in_any(is_output & ~np.isfinite(own)), np.zeros(n_rows, bool)
        noise = _NOISE * abs(own[np.isfinite(own)]).max(initial=1)
        # A limit that is all rounding has no digits of its own, but may be far more exact than the chain rule's result.
        negligible = np.where(np.isfinite(own), _NOISE * abs(own), noise)
        common = Limits(*np.full((len(Limits._fields), len(own)), np.nan))
        for ray in rays:
            if not is_open.any():
                break
            wanted = np.append(is_open[rows], is_open if self._rows_are_outputs else np.ones(len(outputs), bool))
            limits = extrapolate(map(self._flat, ray()), all_rows, wanted)
            if limits is None:
                continue
            is_inside = ~in_any(is_output & np.isnan(limits.values))
            found, may_be_own = limits.are_found | (limits.errors <= negligible), limits.admit(own)
            if self._keeps_floors:
                may_be_own |= np.where(is_output, limits.reach(own), limits.nearly_admit(own))
            is_own = may_be_own & (found | (limits.steadiness > 0) | (limits.errors <= noise))
            slack = common.errors + _LEAST_KINK * limits.sizes
            is_other = np.isfinite(common.values) & ~limits.admit(common.values, slack)
            is_kink = np.isinf(limits.values) | (found & np.where(is_output, ~may_be_own, is_other))
            stands = in_any(is_kink) | ~in_any(~is_own)
            is_open &= ~(is_inside & stands)
            is_unclear |= is_inside & in_any(~(found | is_own))
            is_usable = np.append(is_inside[rows], np.zeros(len(outputs), bool))
            common = Limits(*np.where(is_usable & ~(common.errors <= limits.errors), limits, common))

        is_wrong = (is_open & ~is_unclear)[rows] & (np.isfinite(common.values) & ~common.admit(own))[:count]
        if self._is_symmetric:
            is_wrong &= np.append(is_open & ~is_unclear, False)[self._keys % n_columns]
        undecided = np.flatnonzero(is_open & is_unclear)
        if not is_wrong.any():
            return Verdict(None, undecided, not is_open.any())
        values = np.where(is_wrong, np.where(common.admit(0), 0, common.values)[:count], own[:count])
        return Verdict(sp.csr_array((values, (rows, self._keys % n_columns)), matrix.shape), undecided, False)

    def _flat(self, sample: Sample) -> np.ndarray:
        outputs, matrix = sample
        keys = _keys_of(matrix)
        if np.array_equal(keys, self._keys):
            return np.concatenate([matrix.data, outputs])
        keys, values = keys[matrix.data != 0], matrix.data[matrix.data != 0]
        if not np.isin(keys, self._keys).all():
            self._keys = np.union1d(self._keys, _keys_of(matrix))
            raise _Outgrown
        entries = np.zeros(len(self._keys))
        entries[np.searchsorted(self._keys, keys)] = values
        return np.concatenate([entries, outputs])


def _keys_of(matrix: sp.csr_array) -> np.ndarray:
    return rows_of(matrix) * matrix.shape[1] + matrix.indices
