"""Priors, and the unconstrained scale on which the chains move."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rnxr.model import distributions
from rnxr.model.arrays import Floats
from rnxr.model.errors import unknown_name
from rnxr.model.network import Network


class Priors:
    """Independent priors. A parameter with one bound moves on a log scale, and one with two on a logit scale."""

    def __init__(self, priors: Mapping[str, Any], network: Network) -> None:
        from scipy import stats

        if not priors:
            raise ValueError(
                "priors= needs a distribution for each parameter to fit, as in {'k': scipy.stats.expon()}."
            )
        for name, prior in priors.items():
            if name not in network.parameters:
                raise unknown_name("parameter", name, network.parameters, "priors=")
            if not isinstance(getattr(prior, "dist", None), stats.rv_continuous) or np.ndim(prior.support()[0]):
                raise ValueError(
                    f"The prior on {name} must be a frozen continuous distribution, such as scipy.stats.expon()."
                )
            if not prior.support()[0] < prior.support()[1]:
                raise ValueError(f"The prior on {name} has invalid arguments; see its page in scipy.stats.")
        self.names, self.distributions = list(priors), list(priors.values())
        self.bounds = [tuple(map(float, prior.support())) for prior in self.distributions]

    def constrain(self, position: Floats) -> tuple[dict[str, float], float]:
        """The parameter values at a position, and the log of the prior density there, Jacobian included."""
        values, log_density = {}, 0.0
        for name, prior, (low, high), u in zip(
            self.names, self.distributions, self.bounds, position.tolist(), strict=True
        ):
            if low == -math.inf and high == math.inf:
                value, log_slope = u, 0.0
            elif abs(u) > 700:
                return {}, -math.inf
            elif math.isfinite(high - low):
                value = low + (high - low) / (1 + math.exp(-u))
                log_slope = math.log(high - low) - abs(u) - 2 * math.log1p(math.exp(-abs(u)))
            else:
                value, log_slope = low + math.exp(u) if high == math.inf else high - math.exp(u), u
            values[name] = value
            log_density += float(prior.logpdf(value)) + log_slope
        return values, log_density if log_density < math.inf else -math.inf

    def unconstrain(self, values: Any) -> Floats:
        """The position of these values; not finite where one lies outside its prior."""
        position = []
        with np.errstate(all="ignore"):
            for (low, high), value in zip(self.bounds, values, strict=True):
                above, below = (np.log(gap) if gap < math.inf else None for gap in (value - low, high - value))
                position.append(
                    value if above is None and below is None else below if above is None else above - (below or 0)
                )
        return np.array(position, dtype=float)

    def at_quantiles(self, levels: Floats) -> Floats:
        return self.unconstrain([prior.ppf(level) for prior, level in zip(self.distributions, levels, strict=True)])

    def spreads(self) -> Floats:
        """Each prior's interquartile range on the unconstrained scale."""
        return np.abs(np.subtract(*(self.at_quantiles(np.full(len(self.names), level)) for level in (0.75, 0.25))))

    def to_json(self) -> str:
        return json.dumps(dict(zip(self.names, map(distributions.to_record, self.distributions), strict=True)))


def priors_from_json(text: str) -> dict[str, Any]:
    records = json.loads(text)
    if unnamed := [name for name, record in records.items() if record is None]:
        raise ValueError(f"The prior on {unnamed[0]} is not one of SciPy's own and was not stored; pass priors= again.")
    return {name: distributions.from_record(record) for name, record in records.items()}
