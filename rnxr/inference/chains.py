"""Particle marginal Metropolis-Hastings. Step n of a chain draws from its own stream, so a chain can stop and go on."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rnxr.inference.estimator import Estimator
from rnxr.inference.priors import Priors
from rnxr.kernels.streams import derive_key
from rnxr.model.arrays import Floats
from rnxr.model.errors import InvalidValue, TooManyEvents

_FREEDOM = 5.0


class Point(NamedTuple):
    """A position with its estimate, which stays attached to it for as long as the chain does."""

    position: Floats
    values: dict[str, float]
    log_prior: float
    log_likelihood: float = -math.inf
    paths: Any = None
    runaway: bool = False

    @property
    def log_posterior(self) -> float:
        return self.log_prior + self.log_likelihood


@dataclass(frozen=True)
class Target:
    """The posterior density, estimated."""

    estimator: Estimator
    priors: Priors
    seed: int

    def at(self, position: Floats, *labels: int | str) -> Point:
        """Values that the model cannot take have density zero."""
        point = Point(position, *self.priors.constrain(position))
        if not point.log_prior > -math.inf:
            return point._replace(log_prior=-math.inf)
        try:
            estimate = self.estimator(point.values, derive_key(self.seed, "likelihood", *labels))
        except (InvalidValue, TooManyEvents) as error:
            return point._replace(runaway=isinstance(error, TooManyEvents))
        return point._replace(log_likelihood=estimate.log_likelihood, paths=estimate.paths)

    def changed(self, **changes: Any) -> "Target":
        return replace(self, estimator=replace(self.estimator, **changes))


@dataclass(frozen=True)
class Proposal:
    """A normal random walk of `step` times `root`, or with probability `leap_share` a Student draw about `centre`.

    The fresh draws decorrelate far faster on a posterior that is roughly normal; the walk covers those that are not.
    """

    centre: Floats
    root: Floats
    step: float
    leap_share: float = 0.0

    def _log_leap_density(self, position: Floats) -> float:
        distance = np.linalg.solve(self.root, position - self.centre)
        return -(_FREEDOM + len(position)) / 2 * math.log1p((distance**2).sum() / _FREEDOM)

    def draw(self, position: Floats, generator: np.random.Generator) -> tuple[Floats, float, bool]:
        """A new position, the log of the Hastings ratio, and whether it was a leap."""
        move = (self.root * generator.standard_normal(len(position))).sum(axis=1)
        if generator.random() >= self.leap_share:
            return position + self.step * move, 0.0, False
        proposed = self.centre + move * math.sqrt(_FREEDOM / generator.chisquare(_FREEDOM))
        return proposed, self._log_leap_density(position) - self._log_leap_density(proposed), True


class Step(NamedTuple):
    point: Point
    accepted: bool
    leap: bool
    runaway: bool


def advance_chain(target: Target, proposal: Proposal, point: Point, chain: int, steps: range) -> list[Step]:
    """Take the steps with these numbers. Warm-up's are negative."""
    taken = []
    for number in steps:
        generator = np.random.default_rng(derive_key(target.seed, "step", chain, number))
        position, log_ratio, leap = proposal.draw(point.position, generator)
        candidate = target.at(position, chain, number)
        accepted = -generator.exponential() < candidate.log_posterior - point.log_posterior + log_ratio
        point = candidate if accepted else point
        taken.append(Step(point, accepted, leap, candidate.runaway))
    return taken
