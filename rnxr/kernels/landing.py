"""Reaction counts for the last stretch of a guided span: Poisson, given that they close each particle's gap."""

import math

import numpy as np

from rnxr.kernels.dense import invert
from rnxr.kernels.endpoints import slaved_numerator
from rnxr.kernels.jit import helper, jit
from rnxr.kernels.poisson import draw_poisson, log_factorial, log_poisson
from rnxr.kernels.streams import mix, next_uniform, stream_of
from rnxr.model.arrays import Floats, Ints

_NEGLIGIBLE = 1e-13


@helper
def _tilt(
    means: Floats, effect: Ints, gap: Ints, tilted: Floats, hessian: Floats, inverse: Floats, work: Floats
) -> None:
    """Scale the means by exp(theta . effect) until they close the gap on average: Newton's method, damped."""
    rows, reactions = effect.shape
    for j in range(reactions):
        tilted[j] = means[j]
    for _ in range(12):
        for r in range(rows):
            work[0, r] = gap[r]
            for j in range(reactions):
                work[0, r] -= effect[r, j] * tilted[j]
            for other in range(rows):
                hessian[r, other] = 1e-2 * (r == other)
                for j in range(reactions):
                    hessian[r, other] += effect[r, j] * effect[other, j] * tilted[j]
        invert(hessian, inverse)
        largest = distance = 0.0
        for j in range(reactions):
            work[1, j] = 0.0
        for r in range(rows):
            theta = 0.0
            for other in range(rows):
                theta += inverse[r, other] * work[0, other]
            distance += theta * work[0, r]
            for j in range(reactions):
                work[1, j] += theta * effect[r, j]
        if not distance > 0.01:
            break
        for j in range(reactions):
            largest = max(largest, abs(work[1, j]))
        for j in range(reactions):
            tilted[j] *= math.exp(work[1, j] / max(1.0, largest / 1.5))


@helper
def _ratio(base: Ints, stride: Ints, odds: float, step: int, direction: int) -> float:
    """The Poisson probability of the next counts in this direction, over that of base + step stride; 0 past the end."""
    above, below = odds, 1.0
    for k in range(len(base)):
        count, change = base[k] + step * stride[k], direction * stride[k]
        while change > 0:
            below, change = below * (count + change), change - 1
        while change < 0:
            above, change = above * (count + change + 1), change + 1
    return above / below


@helper
def _power(base: float, exponent: int) -> float:
    return base if exponent == 1 else 1 / base if exponent == -1 else base**exponent


@helper
def _climb_line(base: Ints, stride: Ints, odds: float) -> int:
    """The most probable step along a line of counts, or -1 if no step leaves them all non-negative."""
    mode = 0
    for k in range(len(base)):
        if base[k] < 0 < stride[k]:
            mode = max(mode, -(base[k] // stride[k]))
    for k in range(len(base)):
        if base[k] + mode * stride[k] < 0:
            return -1
    while _ratio(base, stride, odds, mode, 1) > 1:
        mode += 1
    return mode


@helper
def _sum_line(base: Ints, stride: Ints, odds: float, mode: int, enough: float) -> tuple[float, int, float]:
    """Add up probabilities relative to the mode's, largest first, until they reach `enough` or become negligible.

    The law is log-concave, so they fall away on both sides. Return the sum, and the last step and its term.
    """
    total, step, term = 1.0, mode, 1.0
    if total >= enough:
        return total, step, term
    up, above = mode + 1, _ratio(base, stride, odds, mode, 1)
    down, below = mode - 1, _ratio(base, stride, 1 / odds, mode, -1)
    while total < enough and max(above, below) > _NEGLIGIBLE:
        if above >= below:
            step, term = up, above
            up, above = up + 1, above * _ratio(base, stride, odds, up, 1)
        else:
            step, term = down, below
            down, below = down - 1, below * _ratio(base, stride, 1 / odds, down, -1)
        total += term
    return total, step, term


@helper
def _draw_on_line(base: Ints, stride: Ints, odds: float, u: float, lines: Ints, sums: Floats) -> tuple[int, float]:
    """Draw a step along a line by its Poisson probability. Return it and its chance, 0 if there is none.

    Particles in one state have one line, so `lines` and `sums` remember recent lines' modes, odds and totals.
    """
    slot = np.int64(mix(np.uint64(np.float64(odds).view(np.int64) + 977 * base[0])) >> np.uint64(1)) & (len(lines) - 1)
    known = sums[slot, 0] == odds
    for k in range(len(base)):
        known &= lines[slot, k] == base[k]
        lines[slot, k] = base[k]
    if not known:
        lines[slot, -1] = mode = _climb_line(base, stride, odds)
        sums[slot, 0], sums[slot, 1] = odds, _sum_line(base, stride, odds, mode, np.inf)[0] if mode >= 0 else 0.0
    if lines[slot, -1] < 0:
        return 0, 0.0
    _, step, term = _sum_line(base, stride, odds, lines[slot, -1], u * sums[slot, 1])
    return step, term / sums[slot, 1]


@jit
def draw_landing(
    key: int, first: int, log_weight: Floats, gaps: Ints, means: Floats, log_duration: float,
    effect: Ints, free: Ints, slaved: Ints, inverse: Ints, denominator: int, coupling: Ints, period: int,
) -> Ints:  # fmt: skip
    """Draw the counts, and take their density and that of their uniform times out of `log_weight`.

    The last free count comes from its exact conditional law: the solutions lie on a line, `period` apart. The other
    free counts come from Poissons tilted to the constraint's saddle point.
    """
    rows, reactions = effect.shape
    owed, tilted = np.zeros((len(gaps), reactions), np.int64), np.empty(reactions)
    hessian, scratch, work = np.empty((rows, rows)), np.empty((rows, rows)), np.empty((2, reactions))
    base, stride = np.zeros(rows + 1, np.int64), np.zeros(rows + 1, np.int64)
    slots = 4096 if len(gaps) > 4096 else 256
    lines, sums = np.zeros((slots, rows + 2), np.int64), np.zeros((slots, 2))
    last = free[-1] if len(free) else -1
    if last >= 0:
        stride[rows] = period
        for r in range(rows):
            stride[r] = -coupling[r, last] * period // denominator
    for row in range(len(gaps)):
        if log_weight[row] == -np.inf:
            continue
        counter, counts, mean, gap = stream_of(key, first + row), owed[row], means[row], gaps[row]
        log_chance = 0.0
        if len(free) > 1:
            _tilt(mean, effect, gap, tilted, hessian, scratch, work)
            for j in free[:-1]:
                proposed = max(tilted[j], 0.01 * min(mean[j], 1.0))
                counts[j], counter = draw_poisson(proposed, counter)
                log_chance += log_poisson(counts[j], proposed)
        whole, offset = False, -1
        while not whole and offset + 1 < period:
            whole, offset = True, offset + 1
            if last >= 0:
                counts[last] = base[rows] = offset
            for r in range(rows):
                numerator = slaved_numerator(gap, inverse, coupling, free, counts, r)
                base[r] = numerator if denominator == 1 else numerator // denominator
                whole &= base[r] * denominator == numerator and (last >= 0 or numerator >= 0)
        step, chance = 0, 1.0 * whole
        if whole and last >= 0:
            odds = _power(mean[last], period)
            for r in range(rows):
                odds *= _power(mean[slaved[r]], stride[r])
            step, chance = _draw_on_line(base, stride, odds, next_uniform(counter)[0], lines, sums)
            counts[last] += step * period
        if not chance > 0:
            log_weight[row] = -np.inf
            continue
        for r in range(rows):
            counts[slaved[r]] = base[r] + step * stride[r]
        total = 0
        for j in range(reactions):
            total += counts[j]
        log_weight[row] += total * log_duration - log_factorial(total) - log_chance - math.log(chance)
    return owed
