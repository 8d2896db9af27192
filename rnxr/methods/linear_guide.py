"""The linear-noise guide, for networks of any size, and what its reference path tells about a span."""

import numpy as np

from rnxr.kernels.linear_noise import solve_guide, squared_distances
from rnxr.kernels.propensities import propensities, propensity_kernel
from rnxr.kernels.steering import LinearSteering
from rnxr.methods.base import Crossing
from rnxr.methods.intensities import constants_at, smallest_rates
from rnxr.methods.walker import Walker
from rnxr.model.arrays import Floats, Ints
from rnxr.model.observations import environment

_ROUNDS = 4
# Counts are whole numbers, so even an exact observation has some width.
_LATTICE_VARIANCE = 0.1
_CELL_SHARE = 0.3
_STEERING_ERROR = 0.11
_TRUSTED_DISTANCE = 6.0


class LinearGuide:
    """Cells end at `edges`; the reference path has a node at each edge and each midpoint."""

    name = "lna"

    def __init__(self, crossing: Crossing) -> None:
        self.snapshot, self.length = crossing.snapshot, crossing.span.length
        self.stoichiometry = crossing.problem.structure.stoichiometry.astype(float)
        self.floors = smallest_rates(crossing)
        rates = propensities(crossing.problem.structure, crossing.span.pieces[0].constants, crossing.mean, whole=False)
        guess = float(np.nansum(np.clip(rates, 0, 1e12))) * self.length
        self._solve(crossing, guess)
        if self.events > 10 * guess + 50:
            self._solve(crossing, self.events)

    def _solve(self, crossing: Crossing, events: float) -> None:
        longest, left = self.length / min(max(2 * events**0.25, 6), 64), [self.length]
        while left[-1] > self.length / min(max(4 * events, 100), 1e7):
            left.append(left[-1] - min(longest, _CELL_SHARE * left[-1]))
        changes = [piece.start for piece in crossing.span.pieces]
        self.edges = np.unique([*(self.length - np.array(left)), *changes, self.length])
        self.mesh = np.interp(np.arange(2 * len(self.edges) - 1) / 2, np.arange(len(self.edges)), self.edges)
        solution = solve_guide(
            propensity_kernel(crossing.problem.structure).address, constants_at(crossing, self.mesh[:-1]),
            self.stoichiometry, self.mesh, crossing.mean, *self._observation(crossing.mean), _ROUNDS,
        )  # fmt: skip
        # A guide that overflows steers nowhere, which is still correct.
        finite = (part if np.isfinite(part).all() else np.zeros_like(part) for part in solution)
        self.path, self.rates, self.slope, self.aim, self.precision, self.gain, self.jacobian = finite
        self.events = min(float((self.rates[1::2].sum(axis=1) * np.diff(self.edges)).sum()), 1e12)

    def _observation(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """The snapshot as y = P z + noise, with noisy columns linearised about the ensemble's mean."""
        snapshot = self.snapshot
        rows = snapshot.constraint.independent
        matrix, target = [*snapshot.constraint.matrix[rows]], [*snapshot.target[rows]]
        variance = [_LATTICE_VARIANCE] * len(rows)
        probes = np.vstack([mean, mean + np.eye(len(mean))])
        for _, noise, value in snapshot.noisy:
            arguments = noise._values(environment(snapshot.network, snapshot.parameters, probes))
            predicted = np.broadcast_to(noise._mean(*arguments), len(probes))
            matrix.append(predicted[1:] - predicted[0])
            target.append(value - predicted[0] + (matrix[-1] * mean).sum())
            spread = np.max(noise._variance_near(value, *arguments))
            variance.append(spread + _LATTICE_VARIANCE * (matrix[-1] ** 2).max() + 1e-300)
        return np.array(matrix, float).reshape(-1, len(mean)), np.array(target, float), np.array(variance, float)

    def landing_length(self) -> float:
        """The stretch that balances two errors in the log-weight's variance.

        Landing ignores how the propensities wander and drift, which costs more the longer it is. Steering takes the
        counts still to come for normal, which costs more the fewer they are.
        """
        constraint = self.snapshot.constraint
        rates, bound = self.rates[-1], constraint.constrained
        scale = np.maximum(rates, self.floors)[bound]
        response = np.einsum("ji,ik->jk", self.jacobian[bound], self.stoichiometry)
        wander = ((response**2 * rates).sum(axis=1) / scale).sum()
        drift = ((response * rates).sum(axis=1) ** 2 / scale).sum()
        sparseness = (1 / ((constraint.effect[:, bound] != 0) * scale).sum(axis=1)).sum()
        left = self.length - self.edges[:-1]
        return float(left[np.argmin(wander * left**2 / 6 + drift * left**3 / 12 + _STEERING_ERROR * sparseness / left)])

    def quiet_length(self) -> float:
        """For noisy data alone: the last stretch, too short beside the noise to be worth cutting into cells."""
        sharpness = np.einsum("krr->k", self.precision[::2])
        return float(
            self.length - self.edges[min(int(np.argmax(sharpness >= 0.7 * sharpness[-1])), len(self.edges) - 2)]
        )

    def coefficients(self, edges: Floats) -> Floats:
        """The rows (r, s, L, C) of `LinearSteering` for these cells, which run between nodes."""
        nodes = self.mesh.searchsorted(edges)
        middle = self.mesh.searchsorted((edges[:-1] + edges[1:]) / 2 * (1 - 1e-12))
        velocity = (self.path[nodes[1:]] - self.path[nodes[:-1]]) / np.diff(edges)[:, None]
        slope = self.slope[middle]
        # Along the reference path the push stays the same throughout the cell.
        pace = (slope * velocity[:, None]).sum(axis=2, keepdims=True)
        start = self.aim[middle][..., None] - pace * self.mesh[middle][:, None, None]
        return np.ascontiguousarray(np.concatenate([start, pace, slope, self.gain[middle].swapaxes(1, 2)], axis=2))

    def log_twist(self, time: float, states: Ints) -> Floats:
        """The log-chance of the snapshot from each state. Far from the reference path it falls off more slowly than
        the normal law says, so that dividing by it is safe."""
        node = self.mesh.searchsorted(time)
        terms = self.slope[node], self.aim[node], self.precision[node]
        excess = squared_distances(states, *terms) - squared_distances(
            np.rint(self.path[[node]]).astype(np.int64), *terms
        )
        trusted = _TRUSTED_DISTANCE + self.aim.shape[1]
        return -0.5 * (np.clip(excess, -1e6, trusted) + trusted * np.log(np.clip(excess / trusted, 1, 1e100)))

    def steer(self, walker: Walker, edges: Floats) -> None:
        fences, floors = self.snapshot.fences
        walker.walk(
            edges, LinearSteering, (tuple(map(tuple, fences.tolist())),), {"coefficients": self.coefficients(edges)},
            floors=floors.astype(float), observed=self.aim.shape[1],
        )  # fmt: skip

    @property
    def travel(self) -> float:
        """The furthest that any species moves along the reference path."""
        return min(float(np.abs(np.diff(self.path, axis=0)).sum(axis=0).max()), 1e12)
