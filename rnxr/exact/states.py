"""The master equation on a finite set of states, solved by uniformisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rnxr.kernels import master, rows
from rnxr.kernels.propensities import propensities, propensity_kernel
from rnxr.model.arrays import Floats, Ints
from rnxr.model.errors import InvalidValue, TooManyStates
from rnxr.model.network import Network
from rnxr.model.problem import Span
from rnxr.model.syntax import to_text

_MAX_ENTRIES = 60_000_000
_UPDATES_PER_CALL = 200_000_000


@dataclass(frozen=True)
class Budget:
    """Limits on one span: its states, and its updates (states x reactions x steps), which take about 1 ns each."""

    states: int = 2_000_000
    updates: float = 2e10


def checked_propensities(network: Network, constants: Floats, states: Ints) -> Floats:
    """Propensities by state and reaction, or an error that names a reaction whose law has gone wrong."""
    rates = propensities(network._structure, constants, states)
    invalid = ~((rates >= 0) & (rates < np.inf))
    if invalid.any():
        row, j = np.argwhere(invalid)[0]
        reaction = network.reactions[j]
        counts = ", ".join(
            f"{name} = {count}" for name, count in list(zip(network.species, states[row], strict=True))[:20]
        )
        raise InvalidValue(
            f"The propensity of reaction {reaction.name!r}, {to_text(reaction.propensity)}, is {rates[row, j]:g} at "
            f"{counts}. It must be finite and not negative; max(0, ...) stops a law at zero."
        )
    return rates


class StateSpace:
    """The states reachable in a span from `starts`, which come first, inside `bounds`, keeping its target in reach."""

    def __init__(self, network: Network, span: Span, starts: Ints, bounds: Ints, budget: Budget) -> None:
        self.network, self.pieces = network, span.pieces
        species, reactions = network.stoichiometry.shape
        fences, floors = (
            span.snapshot.fences if span.snapshot else (np.empty((0, species), np.int64), np.empty(0, np.int64))
        )
        max_work = budget.updates / (reactions + 3)
        limit = int(min(budget.states, _MAX_ENTRIES // (species + reactions), max_work / 20))
        count = len(starts) if len(starts) <= limit else -1
        if count > 0:
            capacity = (limit if span.length else count) + reactions + 1
            self.slots = rows.empty_slots(capacity)
            states, links = np.empty((capacity, species), np.int64), np.empty((capacity, reactions), np.int32)
            constants = np.array([piece.constants for piece in span.pieces])[: None if span.length else 0]
            count = master.explore(
                propensity_kernel(network._structure).address, constants, network.stoichiometry.T.copy(), starts,
                bounds, fences, floors, self.slots, states, links, span.length, max_work,
            )  # fmt: skip
        if count < 0:
            raise TooManyStates(
                f"From time {span.start:g} to {span.end:g} the master equation needs more than {limit:,} states or "
                f"{budget.updates:.0e} updates. Use particles instead, with the default method."
            )
        self.states, self.links = states[:count].copy(), links[:count].copy()
        self.truncated = bool((self.links <= master.EXIT).any())

    def locate(self, states: Ints) -> NDArray[np.int32]:
        return rows.locate(self.slots, self.states, states)

    @cached_property
    def _rates(self) -> list[Floats]:
        rates = [checked_propensities(self.network, piece.constants, self.states).T for piece in self.pieces]
        return [np.where(self.links.T == master.IDLE, 0.0, values) for values in rates]

    def _series(self, piece: int, start: Floats, waits: Floats, tail: float, forward: bool) -> Floats:
        """Solve over each of `waits`. Going forward, an extra last row is the time spent in each state."""
        rates, links = self._rates[piece], self.links.T
        outflow = rates.sum(axis=0)
        pace = max(outflow.max(), 1e-300)
        weights, sources = np.zeros(links.shape), np.zeros(links.shape, np.uint32)
        inside = links >= 0
        if forward:
            reaction, state = inside.nonzero()
            weights[reaction, links[inside]], sources[reaction, links[inside]] = rates[inside] / pace, state
        else:
            weights[inside], sources[inside] = rates[inside] / pace, links[inside]
        means = np.maximum(pace * waits, 1e-300)
        surprise = -math.log(tail)
        terms = int(means.max() + math.sqrt(2 * surprise * means.max()) + surprise / 2) + 2
        sums, stay = np.zeros((len(waits) + forward, len(start))), 1 - outflow / pace
        batch = max(1, _UPDATES_PER_CALL // (weights.size + 100 * len(waits) + sums.size))
        from scipy.special import gammaln, pdtrc

        for first in range(0, terms, batch):
            k = np.arange(first, min(terms, first + batch))[:, None]
            logs = k * np.log(means) - means - gammaln(k + 1)
            coefficients = np.exp(logs, out=np.zeros(logs.shape), where=logs > -surprise - 5)
            if forward:
                coefficients = np.hstack([coefficients, pdtrc(k, means[-1]) / pace])
            part, start = master.power_series(stay, weights, sources, start, coefficients)
            sums = sums + part if first else part
        return sums

    def forward(self, start: Floats, times: Floats, tail: float) -> tuple[Floats, Floats, Floats]:
        """Carry a distribution across the span. Return it at `times` and at the end, and the loss through each face."""
        states, species = self.states.shape
        result, leaks = np.empty((len(times), states)), np.zeros(2 * species)
        exits = self.links.T <= master.EXIT
        for index, piece in enumerate(self.pieces):
            inside = (piece.start <= times) & (times < piece.end)
            sums = self._series(index, start, np.append(times[inside], piece.end) - piece.start, tail, forward=True)
            result[inside], start = sums[:-2], sums[-2]
            leaks += np.bincount(master.EXIT - self.links.T[exits], (self._rates[index] * sums[-1])[exits], 2 * species)
        return result, start, leaks

    def backward(
        self, end: Floats, times: Floats, tail: float, since: float = 0.0, until: float = math.inf
    ) -> tuple[Floats, Floats]:
        """The expectation of the function `end` of the state at `until`, given the state at `times` and at `since`."""
        result = np.empty((len(times), len(self.states)))
        for index, piece in reversed(list(enumerate(self.pieces))):
            first, last = max(piece.start, since), min(piece.end, until)
            if first < last:
                inside = (first <= times) & (times < last)
                sums = self._series(index, end, last - np.append(times[inside], first), tail, forward=False)
                if inside.all():
                    result = sums[:-1]
                else:
                    result[inside] = sums[:-1]
                end = sums[-1]
        return result, end


def box_around(points: Sequence[Floats | Ints], spreads: float) -> Ints:
    """Lower and upper bounds that clear some states by `spreads` Poisson standard deviations, and a little more."""
    low, high = np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)
    margin = spreads * (np.sqrt(high) + 1)
    return np.array([np.maximum(low - margin, 0), np.minimum(high + margin + 1, 2.0**53)]).astype(np.int64)
