"""Closed forms for the paper's Examples 1 and 2."""

import math
from typing import Any

import numpy as np
import xarray as xr

from rnxr.model.arrays import Floats
from rnxr.model.errors import ImpossibleObservation


def _log_binomial(k: Any, n: Any, p: float) -> Floats:
    from scipy.stats import binom

    return binom.logpmf(k, n, p)


def death_log_transition(start: Any, end: Any, rate: float, time: float) -> Floats:
    """The log-probability that `end` of `start` molecules survive."""
    return _log_binomial(end, start, math.exp(-rate * time))


def _isomer_transition(first: int, second: int, rates: tuple[float, float], time: float) -> Floats:
    """The law of S1: each molecule flips by itself, so it is the sum of two binomials."""
    settled = rates[1] / sum(rates) * -math.expm1(-sum(rates) * time)
    stayed = _log_binomial(np.arange(first + 1), first, min(1.0, settled + math.exp(-sum(rates) * time)))
    return np.convolve(np.exp(stayed), np.exp(_log_binomial(np.arange(second + 1), second, settled)))


def _bridge(forward: Floats, backward: Floats, end: float, time: float) -> xr.DataArray:
    if not 0 <= time <= end:
        raise ValueError(f"time must lie between 0 and end={end:g}, not {time:g}.")
    joint = forward * backward
    if not joint.sum() > 0:
        raise ImpossibleObservation(f"The snapshot at time {end:g} cannot happen: its probability is 0.")
    coords = {"count": np.arange(len(joint)), "likelihood": joint.sum()}
    return xr.DataArray(joint / joint.sum(), coords, "count", name="probability")


def death_pmf(initial: int, observed: int, rate: float, end: float, time: float) -> xr.DataArray:
    """The law of S(`time`) in pure death at `rate` per molecule, given S(0) = `initial` and S(`end`) = `observed`.

    Returns
    -------
    xarray.DataArray
        Over ``count``. The coordinate ``likelihood`` is the probability of the observation.

    Examples
    --------
    >>> import rnxr
    >>> pmf = rnxr.examples.death_pmf(1000, 368, rate=2, end=0.5, time=0.2)
    >>> print(f"{pmf.likelihood:.4f}")
    0.0262
    """
    counts = np.arange(initial + 1)
    forward = np.exp(death_log_transition(initial, counts, rate, time))
    return _bridge(forward, np.exp(death_log_transition(counts, observed, rate, end - time)), end, time)


def isomers_pmf(
    initial: tuple[int, int], observed: int, rates: tuple[float, float], end: float, time: float
) -> xr.DataArray:
    """The law of S1(`time`) for S1 <-> S2 at `rates`, given (S1, S2)(0) = `initial` and S2(`end`) = `observed`.

    Returns
    -------
    xarray.DataArray
        Over ``count``. The coordinate ``likelihood`` is the probability of the observation.

    Examples
    --------
    >>> import rnxr
    >>> pmf = rnxr.examples.isomers_pmf((10, 0), 4, rates=(1, 1.5), end=1, time=0.7)
    >>> print(f"{(pmf * pmf['count']).sum():.4f}")
    6.5474
    """
    total = sum(initial)
    meets = np.arange(total + 1) == total - observed
    backward = np.array([_isomer_transition(k, total - k, rates, end - time)[meets].sum() for k in range(total + 1)])
    return _bridge(_isomer_transition(*initial, rates, time), backward, end, time)
