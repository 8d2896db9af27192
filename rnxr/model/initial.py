"""Initial counts: fixed, computed from parameters, or drawn from a distribution."""

from typing import Any

import numpy as np

from rnxr.model import distributions
from rnxr.model.arrays import Floats, Ints
from rnxr.model.errors import InvalidValue

MAX_COUNT = 2**53
_MAX_SUPPORT = 10_000_000
_TAIL = 1e-16


def whole_counts(values: Any, what: str) -> Ints:
    """Round values that are counts but for rounding error, such as 24.9999999, and refuse all others."""
    values = np.asarray(values, dtype=float)
    counts = np.rint(values)
    with np.errstate(invalid="ignore"):
        valid = (np.abs(values - counts) <= 1e-6 + 1e-14 * counts) & (counts >= 0) & (counts < MAX_COUNT)
    if not valid.all():
        raise InvalidValue(f"{what} must be a whole number from 0 to 2^53, not {values[~valid].flat[0]:.10g}.")
    return counts.astype(np.int64)


class RandomCount:
    """A discrete `scipy.stats` distribution, tabulated for inversion and for the master equation."""

    def __init__(self, distribution: Any, species: str) -> None:
        from scipy import stats

        family = getattr(distribution, "dist", distribution)
        if not isinstance(family, stats.rv_discrete) or (family is distribution and family.numargs):
            raise ValueError(
                f"The initial count of {species} needs a frozen discrete distribution, such as scipy.stats.poisson(10)."
            )
        low, high = distribution.support()
        if not low >= 0:
            raise ValueError(f"The initial distribution of {species} must be valid and have no negative counts.")
        if hasattr(family, "xk"):
            values = family.xk + (low - family.xk.min())
        else:
            reach = 64
            while low + reach < high and reach <= _MAX_SUPPORT and distribution.sf(low + reach) > _TAIL:
                reach *= 2
            if reach > _MAX_SUPPORT:
                raise ValueError(
                    f"The initial distribution of {species} spans over {_MAX_SUPPORT:,} counts; narrow it."
                )
            values = np.arange(low, min(high, low + reach) + 1)
        probabilities = distribution.pmf(values)
        self.distribution = distribution
        self.values = whole_counts(values[probabilities > 0], f"Each initial count of {species}")
        self.probabilities = probabilities[probabilities > 0]

    def quantile(self, uniforms: Floats) -> Ints:
        cumulative = np.cumsum(self.probabilities)
        return self.values[np.searchsorted(cumulative, uniforms * cumulative[-1])]

    def to_dict(self) -> dict[str, Any]:
        table = {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}
        return distributions.to_record(self.distribution) or table

    def __repr__(self) -> str:
        record = distributions.to_record(self.distribution)
        return distributions.to_text(record) if record else f"random({self.values[0]}..{self.values[-1]})"


def distribution_from_dict(record: dict[str, Any]) -> Any:
    """The inverse of `RandomCount.to_dict`."""
    from scipy import stats

    if "values" in record:
        return stats.rv_discrete(values=(record["values"], record["probabilities"]))
    return distributions.from_record(record)
