"""A network's events laid out in time: parameters in force, and jumps in the counts."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnxr.model.arrays import Floats
from rnxr.model.errors import InvalidValue
from rnxr.model.expressions import Expr, evaluate, substitute
from rnxr.model.initial import whole_counts
from rnxr.model.network import Network
from rnxr.model.observations import environment


class Piece(NamedTuple):
    """A stretch of time with fixed parameters, and the constants of the rate laws there."""

    start: float
    end: float
    constants: Floats


class Timeline:
    """Events at one time apply in the order given."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.changes: list[float] = []
        self.parameters = [network.parameters]
        self.resets: dict[float, list[tuple[dict[str, Expr], dict[str, float]]]] = {}
        times = [float(evaluate(self._inline(event.time), network.parameters)) for event in network.events]
        for time, event in sorted(zip(times, network.events, strict=True), key=lambda pair: pair[0]):
            before = self.parameters[-1]
            assignments = {name: self._inline(value) for name, value in event.assignments.items()}
            changed = {name: float(evaluate(value, before)) for name, value in assignments.items() if name in before}
            if not np.isfinite([time, *changed.values()]).all():
                raise InvalidValue(f"The event '{event}' has a time or a value that is not finite.")
            if counts := {name: value for name, value in assignments.items() if name not in before}:
                self.resets.setdefault(time, []).append((counts, before))
            if changed:
                self.changes.append(time)
                self.parameters.append(before | changed)
                network._check_values(self.parameters[-1])
        self.constants = [
            np.array([evaluate(constant, values) for constant in network._constants], dtype=float)
            for values in self.parameters
        ]

    def _inline(self, expr: Expr) -> Expr:
        return substitute(expr, self.network.derived)

    def period(self, time: float) -> int:
        """The index of the parameters in force at this time."""
        return bisect_right(self.changes, time)

    def pieces(self, start: float, end: float) -> list[Piece]:
        inside = self.changes[bisect_right(self.changes, start) : bisect_left(self.changes, end)]
        edges = [start, *dict.fromkeys(inside), end]
        return [Piece(left, right, self.constants[self.period(left)]) for left, right in pairwise(edges)]

    def reset(self, time: float, states: NDArray[Any]) -> NDArray[Any]:
        """The states (rows) after the events at this time."""
        for assignments, parameters in self.resets[time]:
            values = environment(self.network, parameters, states)
            states = states.copy()
            for name, expr in assignments.items():
                count = evaluate(expr, values)
                if states.dtype.kind == "i":
                    count = whole_counts(count, f"The count that the event at {time:g} gives {name}")
                states[:, self.network.species.index(name)] = count
        return states

    def values_at(self, times: Floats) -> dict[str, Floats]:
        periods = [self.parameters[self.period(time)] for time in times]
        return {name: np.array([values[name] for values in periods]) for name in self.network.parameters}
