"""Prove, where it is cheap to, that data cannot come from a model, and say why in the model's names.

Every test here is a necessary condition, so passing them all does not prove that the data are possible.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rnxr.model import lattice
from rnxr.model.arrays import Floats, Ints
from rnxr.model.constraints import falling_combinations
from rnxr.model.errors import ImpossibleObservation
from rnxr.model.initial import RandomCount
from rnxr.model.observations import Snapshot
from rnxr.model.problem import Problem, Span
from rnxr.model.structure import Law


@dataclass
class _Known:
    """What was seen exactly at an earlier time, and which reactions can have fired since."""

    when: str
    values: dict[str, int]
    active: NDArray[np.bool_]


def check_possible(problem: Problem, any_rates: bool = False) -> None:
    """Raise `ImpossibleObservation` for the first snapshot found impossible.

    With `any_rates`, a rate that is zero at present is not held against the data.
    """
    exact = [snapshot for snapshot in problem.snapshots if snapshot.columns]
    if not exact:
        return
    species, reactions = problem.structure.stoichiometry.shape
    counts = [(0, math.inf)] * species if problem.continued else _initial_ranges(problem)
    low, high = np.array(counts, dtype=float).T
    start = _Known("the start", {}, np.zeros(reactions, bool))
    history, ceiling, activity = [start], high.copy(), []
    unknown, origin = low < high, low.astype(np.int64)
    failure, comparable = None, not _rows_vary(problem)
    for span in problem.spans:
        active = _can_fire(problem, span, ceiling, any_rates)
        activity.append(active)
        for known in history:
            known.active = known.active | active
        if (snapshot := span.snapshot) and snapshot.columns:
            start.values = dict(zip(snapshot.columns, (snapshot.constraint.matrix @ origin).tolist(), strict=True))
            for known in reversed(history):
                if reason := _compare(problem, snapshot, known, unknown if known is start else None):
                    failure = failure or (snapshot, reason)
            if failure:
                break
            _lower_ceilings(snapshot, ceiling)
            seen = dict(zip(snapshot.columns, snapshot.target.tolist(), strict=True))
            history = [known for known in history if known is start or not known.values.keys() <= seen.keys()]
            history.append(_Known(f"time {span.end:g}", seen, np.zeros(reactions, bool)))
        if span.resets:
            history, ceiling = [], np.full(species, math.inf)
        elif not comparable:
            history = [known for known in history if known is start]
    if failure := failure or _out_of_range(problem, activity, low, high):
        raise ImpossibleObservation(f"The snapshot at time {failure[0].time:g} cannot happen: {failure[1]}.")


def _rows_vary(problem: Problem) -> bool:
    """Whether an event changes what some exact column measures."""
    rows: dict[str, bytes] = {}
    return any(
        rows.setdefault(column, row.tobytes()) != row.tobytes()
        for snapshot in problem.snapshots
        for column, row in zip(snapshot.columns, snapshot.constraint.matrix, strict=True)
    )


def _initial_ranges(problem: Problem) -> list[tuple[float, float]]:
    network = problem.network
    return [
        count.distribution.support() if isinstance(count, RandomCount) else (network._fixed_count(name),) * 2
        for name, count in network.initial.items()
    ]


def _lower_ceilings(snapshot: Snapshot, ceiling: Floats) -> None:
    for row, value in zip(snapshot.constraint.matrix, snapshot.target, strict=True):
        if (row >= 0).all():
            ceiling[row > 0] = np.minimum(ceiling[row > 0], value // row[row > 0])


def _can_fire(problem: Problem, span: Span, ceiling: Floats, any_rates: bool) -> NDArray[np.bool_]:
    """The reactions that may fire in a span, given upper bounds on the counts, which this raises as it goes."""
    structure = problem.structure
    zero = [] if any_rates else np.all([piece.constants == 0 for piece in span.pieces], axis=0)
    active = np.zeros(len(structure.laws), bool)
    grown = span.length > 0
    while grown:
        grown = False
        for j in np.flatnonzero(~active):
            change = structure.stoichiometry[:, j]
            if (ceiling + change >= 0).all() and not _vanishes(structure.laws[j], ceiling, zero):
                ceiling[change > 0], active[j], grown = math.inf, True, True
    return active


def _vanishes(law: Law, ceiling: Floats, zero: Any) -> bool:
    match law[0]:
        case "species":
            return bool(ceiling[law[1]] == 0)
        case "constant":
            return len(zero) > 0 and bool(zero[law[1]])
        case "mass":
            return _vanishes(law[1], ceiling, zero) or any(ceiling[i] < order for i, order in law[2])
        case "*" | "+":
            return (any if law[0] == "*" else all)(_vanishes(term, ceiling, zero) for term in law[1:])
    return law[0] == "/" and _vanishes(law[1], ceiling, zero)


def _compare(problem: Problem, snapshot: Snapshot, known: _Known, unknown: NDArray[np.bool_] | None) -> str | None:
    """Why the columns seen both then and now cannot have changed as they did. `unknown` marks random starts."""
    shared = [k for k, column in enumerate(snapshot.columns) if column in known.values]
    if not shared:
        return None
    matrix, now = snapshot.constraint.matrix[shared], snapshot.target[shared]
    then = np.array([known.values[snapshot.columns[k]] for k in shared])
    free = matrix[:, unknown] if unknown is not None else matrix[:, :0]
    effect = np.hstack([matrix @ problem.structure.stoichiometry[:, known.active], free, -free])
    fixed, falling, periodic = _invariants(tuple(map(tuple, effect.tolist())))
    species = problem.network.species

    def describe(weights: Any) -> tuple[str, str]:
        sign = -1 if (weights @ matrix <= 0).all() else 1
        values = f"{sign * weights @ then} at {known.when} and {sign * weights @ now} here"
        return lattice.combination((sign * weights @ matrix).tolist(), species), values

    for weights in fixed:
        if weights @ (now - then):
            name, values = describe(weights)
            if not (weights @ matrix).any():
                columns = [snapshot.columns[k] for k, weight in zip(shared, weights, strict=True) if weight]
                return f"the columns {', '.join(columns)} contradict each other"
            if not (weights @ matrix @ problem.structure.stoichiometry).any():
                return f"it breaks a conservation law: no reaction changes {name}, but it is {values}"
            if snapshot.time == problem.start:
                return f"it disagrees with the initial counts: {name} is {values}"
            which = "no reaction that changes it" if known.active.any() else "nothing"
            return f"{name} is {values}, but {which} can fire any more, for want of reactants or a positive rate"
    for weights in falling:
        if weights @ (now - then) > 0:
            name, values = describe(weights)
            return f"{name} can only {'rise' if (weights @ matrix <= 0).all() else 'fall'}, but it is {values}"
    for weights, step in periodic:
        if weights @ (now - then) % step:
            name, values = describe(weights)
            return f"{'the parity is wrong: ' * (step == 2)}{name} changes only in steps of {step}, but it is {values}"
    return None


@lru_cache(maxsize=256)
def _invariants(rows: tuple[tuple[int, ...], ...]) -> tuple[Any, Ints, list[tuple[Any, int]]]:
    """Combinations of rows that these moves keep fixed, never raise, and change only by multiples of some step."""
    effect = np.array(rows, dtype=np.int64).reshape(len(rows), -1)
    independent = lattice.reduce_rows(effect.T)[1]
    periodic = []
    if independent:
        inverse, denominator = lattice.scaled_inverse(lattice.lattice_basis(effect[independent]))
        for row in inverse:
            if (common := math.gcd(denominator, *row)) < denominator:
                weights = np.zeros(len(effect), dtype=object)
                weights[independent] = row // common % (denominator // common)
                periodic.append((weights, denominator // common))
    return lattice.conservation_laws(effect), falling_combinations(effect), periodic


def _out_of_range(
    problem: Problem, activity: Sequence[NDArray[np.bool_]], low: Floats, high: Floats
) -> tuple[Snapshot, str] | None:
    """Find a column that no non-negative counts can give, by linear programming over all the spans."""
    entries = [
        (k, r) for k, span in enumerate(problem.spans) if span.snapshot for r in range(len(span.snapshot.columns))
    ]
    program = _Relaxation(problem, activity, low, high, entries)
    if not program.infeasible(len(entries)):
        return None
    good, bad = 0, len(entries)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if program.infeasible(middle) else (middle, bad)
    k, r = entries[good]
    snapshot = problem.spans[k].snapshot
    assert snapshot
    name, value = (
        lattice.combination(snapshot.constraint.matrix[r].tolist(), problem.network.species),
        snapshot.target[r],
    )
    least, most = program.extreme(good, 1), program.extreme(good, -1)
    limit = f"at least {math.ceil(least - 1e-6)}" if value < least else f"at most {math.floor(most + 1e-6)}"
    return (
        snapshot,
        f"{name} is {value}, but the initial counts and the other data allow {limit}, as no count is negative",
    )


class _Relaxation:
    """Unknowns: the initial counts, then for each span the reaction counts and the end state, all as real numbers."""

    def __init__(
        self,
        problem: Problem,
        activity: Sequence[NDArray[np.bool_]],
        low: Any,
        high: Any,
        entries: list[tuple[int, int]],
    ) -> None:
        from scipy import sparse

        stoichiometry = problem.structure.stoichiometry
        (species, reactions), spans = stoichiometry.shape, problem.spans[: entries[-1][0] + 1]
        stride, identity = species + reactions, np.eye(species)
        size = species + stride * len(spans)

        def place(blocks: list[tuple[Any, int]]) -> Any:
            parts, top = [], 0
            for block, left in blocks:
                row, column = block.nonzero()
                parts.append((block[row, column], row + top, column + left))
                top += len(block)
            values, row, column = map(np.concatenate, zip(*parts, strict=True))
            return sparse.csr_array((values, (row, column)), shape=(top, size))

        step = np.hstack([identity, stoichiometry, -identity])
        self.dynamics = place([(step * (not span.resets), k * stride) for k, span in enumerate(spans)])
        seen = [(problem.spans[k].snapshot, k, r) for k, r in entries]
        self.rows = place([(s.constraint.matrix[r : r + 1], (k + 1) * stride) for s, k, r in seen if s])
        self.values = np.array([s.target[r] for s, _, r in seen if s])
        highs = [np.append(np.where(active, np.inf, 0), np.full(species, np.inf)) for active in activity[: len(spans)]]
        self.bounds = np.append(low, np.zeros(size - species)), np.concatenate([high, *highs])

    def _solve(self, count: int, cost: Any) -> Any:
        from scipy.optimize import Bounds, milp

        data = [(self.rows[:count], self.values[:count], self.values[:count])] if count else []
        return milp(
            cost, constraints=[(self.dynamics, 0, 0), *data], bounds=Bounds(*self.bounds), options={"time_limit": 5}
        )

    def infeasible(self, count: int) -> bool:
        return bool(self._solve(count, np.zeros(self.rows.shape[1])).status == 2)

    def extreme(self, entry: int, sign: int) -> float:
        solution = self._solve(entry, sign * self.rows[[entry]].toarray()[0])
        return sign * (float(solution.fun) if solution.success else -math.inf)
