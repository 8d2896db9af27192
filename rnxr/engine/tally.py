"""Statistics of an ensemble that each block contributes to, and that come out the same for any chunking."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rnxr.kernels.rows import distinct_rows
from rnxr.kernels.weights import BINADES, HALF_BITS, binned_sums
from rnxr.methods.walker import Block
from rnxr.model.arrays import Floats, Ints

_SAMPLE_SIZE = 1024
_MAX_DISTINCT = 20_000
_LONGEST_TAIL = 1000
_UNITS = 2.0 ** -(np.arange(BINADES) * np.array([1, 2])[:, None, None] + np.array([[HALF_BITS], [2 * HALF_BITS]]))


def tail_length(particles: int) -> int:
    """How many of the largest weights the Pareto fit uses, as Vehtari and others advise, up to a limit."""
    return int(min(particles / 5, 3 * math.sqrt(particles), _LONGEST_TAIL))


@dataclass(frozen=True)
class Tally:
    """Fixed-point sums of weights and squared weights, below 2^(`top` + 1) each, and the largest log-weights."""

    count: int
    top: int
    sums: Ints
    largest: Floats

    @classmethod
    def of(cls, log_weight: Floats, count: int, tail: int = 0) -> Tally:
        """Tally `count` particles, which may share one row."""
        top, sums = binned_sums(log_weight)
        largest = log_weight[:0]
        if tail and len(log_weight) < count:
            largest = log_weight.repeat(min(count, tail + 1))
        elif tail:
            largest = np.partition(log_weight, max(0, count - tail - 1))[-tail - 1 :].copy()
        return cls(count, top, sums * (count // len(log_weight)), largest)

    @classmethod
    def merge(cls, parts: list[Tally]) -> Tally:
        if len(parts) == 1:
            return parts[0]
        top, sums = max(part.top for part in parts), np.zeros_like(parts[0].sums)
        for part in parts:
            if (shift := top - part.top) < BINADES:
                sums[..., shift:] += part.sums[..., : BINADES - shift]
        return cls(sum(part.count for part in parts), top, sums, np.concatenate([part.largest for part in parts]))

    def moments(self) -> tuple[float, float]:
        """The log of the mean weight, and the ESF."""
        total, squares = (self.sums * _UNITS).reshape(2, -1).sum(axis=1).tolist()
        if not total:
            return -math.inf, 0.0
        return self.top * math.log(2) + math.log(total / self.count), min(1.0, total * total / squares / self.count)

    def pareto_k(self) -> float:
        """The shape of a generalised Pareto fitted to the largest weights (Zhang and Stephens, 2009).

        NaN where they are too few, or too often tied, to have a tail.
        """
        logs = np.sort(self.largest)[-tail_length(self.count) - 1 :]
        if len(logs) < 11 or logs[0] == -np.inf:
            return math.nan
        excess = np.exp(logs[1:] - logs[-1]) - math.exp(logs[0] - logs[-1])
        # Paths without a jump share one weight. Where that is the threshold, the tail is what lies above it.
        excess = excess[excess > 1e-9 * math.exp(logs[0] - logs[-1]) + 1e-200]
        if len(excess) < 10:
            return math.nan
        size, quartile = len(excess), excess[int(len(excess) / 4 + 0.5) - 1]
        points = 30 + int(math.sqrt(size))
        thetas = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
        with np.errstate(all="ignore"):
            fit = np.nan_to_num(size * (np.log(-thetas / shapes) - shapes - 1), nan=-np.inf)
        belief = np.exp(fit - fit.max())
        shape = np.log1p(-(thetas * belief).sum() / belief.sum() * excess).mean()
        return float((size * shape + 5) / (size + 10))


@dataclass(frozen=True)
class Census:
    """The living particles' distinct states, in order of appearance or None if too many, and a sample of them."""

    log_mean: float
    distinct: Ints | None
    sample: Ints
    weights: Floats

    @property
    def single(self) -> bool:
        return self.distinct is not None and len(self.distinct) == 1


Survey = tuple[Tally, Ints | None, Ints, Floats]


def survey_block(block: Block, particles: int) -> Survey:
    """One block's part of a census. Its sample ends with its heaviest particle, in case all the others are dead."""
    state, log_weight = block.rows["state"], block.rows["log_weight"]
    stride = -(-particles // _SAMPLE_SIZE)
    rows = np.append(np.arange(-block.first % stride, block.size, stride) * (not block.shared), log_weight.argmax())
    return (
        Tally.of(log_weight, block.size),
        distinct_rows(state, log_weight, _MAX_DISTINCT),
        state[rows],
        log_weight[rows],
    )


def take_census(surveys: list[Survey]) -> Census:
    log_mean = Tally.merge([survey[0] for survey in surveys]).moments()[0]
    distinct = surveys[0][1]
    for _, more, _, _ in surveys[1:]:
        both = None if distinct is None or more is None else np.vstack([distinct, more])
        distinct = None if both is None else distinct_rows(both, np.zeros(len(both)), _MAX_DISTINCT)
    if log_mean == -math.inf or (distinct is not None and len(distinct) == 1):
        assert distinct is not None
        return Census(log_mean, distinct, distinct, np.ones(len(distinct)))
    heaviest = max(surveys, key=lambda survey: survey[3][-1])
    sample = np.vstack([*(survey[2][:-1] for survey in surveys), heaviest[2][-1:]])
    logs = np.concatenate([*(survey[3][:-1] for survey in surveys), heaviest[3][-1:]]) - heaviest[3][-1]
    # The heaviest particle stands for itself, and each of the others for a whole stride.
    logs[-1] += math.log((len(logs) - 1) / sum(survey[0].count for survey in surveys))
    weights = np.exp(logs[logs > -np.inf])
    return Census(log_mean, distinct, sample[logs > -np.inf], weights / weights.sum())
