"""Choose a span's states: all of them where they are few, and else a box that grows until little leaks out."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from rnxr.exact.states import Budget, StateSpace
from rnxr.model.arrays import Floats, Ints
from rnxr.model.errors import TooManyStates
from rnxr.model.network import Network
from rnxr.model.problem import Span

SMALLEST_TAIL = 1e-270


@dataclass
class Passage:
    """A span's forward solution. `emission` is each state's chance of the snapshot, over exp(`log_scale`)."""

    space: StateSpace
    bounds: Ints
    emission: Floats
    log_scale: float
    tail: float
    reported: Floats
    end: Floats
    lost: float

    @property
    def evidence(self) -> float:
        return float((self.end * self.emission).sum())


def emission_on(space: StateSpace, span: Span) -> tuple[Floats, float]:
    """The chance of the snapshot in each state, scaled to a maximum of 1, and the log of the scale."""
    logs = span.snapshot.log_density(space.states) if span.snapshot else np.zeros(len(space.states))
    peak = float(logs.max())
    return np.exp(logs - (peak if peak > -np.inf else 0)), peak


def whole_space(network: Network, span: Span, starts: Ints, budget: Budget, limit: int) -> StateSpace | None:
    """Every reachable state, unless there are more than `limit`."""
    everywhere = np.array([[0], [2**62]]).repeat(starts.shape[1], axis=1)
    with contextlib.suppress(TooManyStates):
        return StateSpace(network, span, starts, everywhere, replace(budget, states=min(limit, budget.states)))
    return None


def solve_forward(
    network: Network, span: Span, starts: Ints, chances: Floats, times: Floats,
    bounds: Ints, tolerance: float, budget: Budget, space: StateSpace | None = None,
) -> Passage:  # fmt: skip
    """Solve until the probability lost is below `tolerance` times that of the snapshot, widening faces that leak."""
    tail = max(tolerance * 1e-6, SMALLEST_TAIL)
    while True:
        space = space or StateSpace(network, span, starts, bounds, budget)
        start = np.zeros(len(space.states))
        start[: len(starts)] = chances
        reported, end, leaks = space.forward(start, times, tail)
        passage = Passage(space, bounds, *emission_on(space, span), tail, reported, end, float(leaks.sum()))
        allowed = tolerance * passage.evidence
        if tail > max(allowed, SMALLEST_TAIL) and passage.emission.any():
            # A rare snapshot may need more jumps than the Poisson series was given.
            tail = max(allowed * 1e-3, SMALLEST_TAIL)
        elif passage.lost <= allowed:
            return passage
        else:
            leaky = (leaks > allowed / len(leaks)).reshape(2, -1)
            growth = leaky * (4 + (bounds[1] - bounds[0]) // 2)
            bounds, space = np.array([np.maximum(bounds[0] - growth[0], 0), bounds[1] + growth[1]]), None
