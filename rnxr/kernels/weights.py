"""Sums of weights in fixed point. Integer sums do not depend on how the particles are split into chunks."""

import math

import numpy as np

from rnxr.kernels.jit import jit
from rnxr.model.arrays import Floats, Ints

BINADES = 96
HALF_BITS = 26


@jit
def binned_sums(log_weight: Floats) -> tuple[int, Ints]:
    """Add up the weights and their squares by binary exponent, without needing a scale common to all chunks.

    Return the top exponent, and the sums by [power, half of the mantissa, binades below the top].
    """
    sums, peak = np.zeros((2, 2, BINADES), np.int64), -np.inf
    for value in log_weight:
        peak = max(peak, value)
    if not peak > -1e15:
        return -(2**60), sums
    top = math.floor(peak * (1 / math.log(2)))
    for value in log_weight:
        scaled = value * (1 / math.log(2))
        if scaled >= top - BINADES + 1:
            exponent = math.floor(scaled)
            mantissa = math.exp((scaled - exponent) * math.log(2))
            for power in range(2):
                fixed = np.int64((mantissa * mantissa if power else mantissa) * 2.0 ** (2 * HALF_BITS))
                sums[power, 0, top - exponent] += fixed >> HALF_BITS
                sums[power, 1, top - exponent] += fixed & (2**HALF_BITS - 1)
    return top, sums


@jit
def fixed_point(log_weight: Floats, log_unit: float) -> Ints:
    """Weights as whole numbers of a unit. Only a dead particle gets 0."""
    result = np.zeros(len(log_weight), np.int64)
    for i in range(len(log_weight)):
        if log_weight[i] > -np.inf:
            result[i] = max(1, int(math.exp(log_weight[i] - log_unit) + 0.5))
    return result
