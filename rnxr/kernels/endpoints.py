"""The paper's Algorithm 2: reaction counts over a span that end on the observation."""

import numpy as np
from numpy.typing import NDArray

from rnxr.kernels.jit import helper, jit
from rnxr.kernels.poisson import draw_poisson, log_poisson
from rnxr.kernels.streams import stream_of
from rnxr.model.arrays import Floats, Ints

MAX_DRAWS = 200


@helper
def slaved_numerator(gap: Ints, inverse: Ints, coupling: Ints, free: Ints, counts: Ints, r: int) -> int:
    """Slaved count r, times the denominator. `coupling` is `inverse` times the reactions' effect on the gap."""
    numerator = 0
    for other in range(len(gap)):
        numerator += inverse[r, other] * gap[other]
    for j in free:
        numerator -= coupling[r, j] * counts[j]
    return numerator


@jit
def draw_endpoints(
    key: int, first: int, chosen: NDArray[np.bool_], gaps: Ints, means: Floats,
    free: Ints, slaved: Ints, inverse: Ints, denominator: int, coupling: Ints, successes: int, owed: Ints,
) -> Floats:  # fmt: skip
    """Redraw each chosen particle's free counts until the slaved ones are counts too, `successes` times over.

    The first success goes into `owed`. Return an unbiased estimate of each particle's chance of success: with N
    successes in D draws it is (N - 1)/(D - 1), and if the draws run out first it is the share that succeeded.
    """
    chances, counts = np.zeros(len(gaps)), np.zeros(owed.shape[1], np.int64)
    for row in range(len(gaps)):
        if not chosen[row]:
            continue
        counter, mean, gap = stream_of(key, first + row), means[min(row, len(means) - 1)], gaps[row]
        accepted = draws = 0
        while accepted < successes and draws < (MAX_DRAWS if len(free) else successes):
            draws += 1
            for j in free:
                counts[j], counter = draw_poisson(mean[j], counter)
            valid = True
            for r in range(len(slaved)):
                numerator = slaved_numerator(gap, inverse, coupling, free, counts, r)
                counts[slaved[r]] = numerator if denominator == 1 else numerator // denominator
                valid &= numerator >= 0 and counts[slaved[r]] * denominator == numerator
            accepted += valid
            if valid and accepted == 1:
                for j in range(len(counts)):
                    owed[row, j] = counts[j]
        chances[row] = (accepted - 1) / (draws - 1) if accepted == successes else accepted / draws
    return chances


@jit
def complete_endpoints(key: int, first: int, means: Floats, unseen: Ints, slaved: Ints, owed: Ints) -> Floats:
    """Draw the counts of the reactions that change nothing observed, and return the log Poisson weights."""
    log_weights = np.zeros(len(owed))
    for row in range(len(owed)):
        counter, mean = stream_of(key, first + row), means[min(row, len(means) - 1)]
        for j in unseen:
            owed[row, j], counter = draw_poisson(mean[j], counter)
        for j in slaved:
            log_weights[row] += log_poisson(owed[row, j], mean[j])
    return log_weights
