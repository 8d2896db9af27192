"""Loops of the master equation: finding the reachable states, and powers of the uniformised chain."""

import numpy as np
from numpy.typing import NDArray

from rnxr.kernels.jit import jit
from rnxr.kernels.propensities import propensities_at
from rnxr.kernels.rows import slot_of
from rnxr.model.arrays import Floats, Ints

Links = NDArray[np.int32]

# A link that is not a state's index says why. Leaving the box through face f gives EXIT - f.
IDLE, FENCED, EXIT = -1, -2, -3
_SMALLEST_RATIO, _LARGEST_RATIO, _EXIT_RATIO = 1e-4, 1e30, 0.1


@jit
def explore(
    address: int, constants: Floats, changes: Ints, starts: Ints, bounds: Ints, fences: Ints, floors: Ints,
    slots: Links, states: Ints, links: Links, duration: float, max_work: float,
) -> int:  # fmt: skip
    """Fill `states` and `links` breadth first from `starts`, inside `bounds` (a row of lows, a row of highs).

    Return the number of states, or -1 once they overflow or states x expected steps passes `max_work`.
    """
    reactions, species = changes.shape
    for count in range(len(starts)):
        for i in range(species):
            states[count, i] = starts[count, i]
        slots[slot_of(slots, states, states, count)] = count
    count, visited, fastest = len(starts), 0, 0.0
    state, rates, active = np.empty(species), np.empty(reactions), np.empty(reactions)
    while visited < count:
        for i in range(species):
            state[i] = states[visited, i]
        for j in range(reactions):
            active[j] = 0.0
        for piece in range(len(constants)):
            propensities_at(address, state, constants[piece], rates, 1.0)
            outflow = 0.0
            for j in range(reactions):
                if 0 < rates[j] < np.inf:
                    active[j] = 1.0
                    outflow += rates[j]
            fastest = max(fastest, outflow)
        if count + reactions >= len(states) or count * (fastest * duration + 20) > max_work:
            return -1
        for j in range(reactions):
            link = 0 if active[j] else IDLE
            if not link:
                for i in range(species):
                    states[count, i] = value = states[visited, i] + changes[j, i]
                    if value < bounds[0, i] or value > bounds[1, i]:
                        link = EXIT - (i + species * (value > bounds[1, i]))
                for f in range(len(fences)):
                    level = 0
                    for i in range(species):
                        level += fences[f, i] * states[count, i]
                    if level < floors[f]:
                        link = FENCED
            if not link:
                slot = slot_of(slots, states, states, count)
                if slots[slot] < 0:
                    slots[slot] = count
                    count += 1
                link = slots[slot]
            links[visited, j] = link
        visited += 1
    return count


@jit
def power_series(
    stay: Floats, weights: Floats, links: NDArray[np.uint32], start: Floats, coefficients: Floats
) -> tuple[Floats, Floats]:
    """Sum coefficients[k, r] P^k start over k, for each r.

    (P v)[s] = stay[s] v[s] + sum_j weights[j, s] v[links[j, s]].
    Also return the next power, to go on from.
    """
    size = len(start)
    sums = np.zeros((coefficients.shape[1], size))
    current, following = start.copy(), np.empty(size)
    for k in range(len(coefficients)):
        for r in range(len(sums)):
            coefficient = coefficients[k, r]
            if coefficient > 0:
                for s in range(size):
                    sums[r, s] += coefficient * current[s]
        for s in range(size):
            following[s] = stay[s] * current[s]
        for j in range(len(links)):
            for s in range(size):
                following[s] += weights[j, s] * current[links[j, s]]
        for s in range(size):
            # Subnormal numbers are very slow.
            current[s] = following[s] if following[s] > 1e-280 else 0.0
    return sums, current


@jit
def ratio_table(chances: Floats, links: Links) -> Floats:
    """`TableSteering`'s g[cell, state, reaction] = h(next state) / h(state), with one more state for all the others.

    It is 0 only across a fence: elsewhere h may vanish merely because the states or the series were truncated.
    """
    (cells, size), reactions = chances.shape, links.shape[1]
    ratios = np.empty((cells, size + 1, reactions))
    bits = ratios.view(np.int64)
    for cell in range(cells):
        for s in range(size + 1):
            scale = 1 / chances[cell, s] if s < size and chances[cell, s] > 1e-280 else 0.0
            for j in range(reactions):
                link = links[s, j] if s < size else IDLE
                if link >= 0 and scale > 0:
                    ratios[cell, s, j] = min(max(chances[cell, link] * scale, _SMALLEST_RATIO), _LARGEST_RATIO)
                else:
                    ratios[cell, s, j] = _EXIT_RATIO if link <= EXIT else 1.0
                bits[cell, s, j] = 0 if link == FENCED else bits[cell, s, j] >> 32 << 32 | (link if link >= 0 else size)
    return ratios
