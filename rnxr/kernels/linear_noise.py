"""The linear-noise approximation of the chance of meeting the next snapshot, along a reference path."""

import numpy as np

from rnxr.kernels.dense import invert, multiply
from rnxr.kernels.jit import helper, jit
from rnxr.kernels.propensities import propensities_at
from rnxr.model.arrays import Floats, Ints

_SLOWEST_REFERENCE, _FASTEST_REFERENCE = 0.05, 20.0


@helper
def linearise(address: int, constants: Floats, state: Floats, rates: Floats, jacobian: Floats, scratch: Floats) -> None:
    """The propensities at `state`, and their change per molecule of each species (reactions by species)."""
    propensities_at(address, state, constants, rates, 0.0)
    for j in range(len(rates)):
        rates[j] = rates[j] if 0 < rates[j] < np.inf else 0.0
    for i in range(len(state)):
        count = state[i]
        step = 0.5 if count < 1 else 1e-3 * count
        state[i] = count + step
        propensities_at(address, state, constants, scratch, 0.0)
        state[i] = count
        for j in range(len(rates)):
            jacobian[j, i] = (scratch[j] - rates[j]) / step if 0 <= scratch[j] < np.inf else 0.0


@helper
def _step_maps(drift: Floats, step: float, flow: Floats, response: Floats, scratch: Floats) -> None:
    """exp(h F) and its integral over the step, by the Pade (0, 2) formula: second order, and stable when stiff."""
    multiply(drift, drift, scratch)
    size = len(drift)
    for i in range(size):
        for k in range(size):
            scratch[i, k] = (i == k) - step * drift[i, k] + 0.5 * step * step * scratch[i, k]
    invert(scratch, flow)
    multiply(flow, drift, response)
    for i in range(size):
        for k in range(size):
            response[i, k] = step * (flow[i, k] - 0.5 * step * response[i, k])


@jit
def solve_guide(
    address: int, constants: Floats, stoichiometry: Floats, mesh: Floats, start: Floats,
    matrix: Floats, target: Floats, noise: Floats, rounds: int,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]:  # fmt: skip
    """Given z at a node, the observed value `matrix` z(T) is about normal with mean L z + b and covariance M.

    Each round integrates the reference path at the rates that the last round's guide would give it, averages it with
    the last path, and integrates L, b and M backward. `constants` has a row per step. Return, by node: the path, the
    propensities, L, `target` - b, the inverse of M, the gain C = (L nu)^T inv(M); and the Jacobian at the end.
    """
    (species, reactions), rows, steps = stoichiometry.shape, len(matrix), len(mesh) - 1
    path, rates = np.zeros((steps + 1, species)), np.zeros((steps + 1, reactions))
    slope, aim = np.zeros((steps + 1, rows, species)), np.zeros((steps + 1, rows))
    precision, gain = np.zeros((steps + 1, rows, rows)), np.zeros((steps + 1, reactions, rows))
    flows, responses = np.zeros((steps, species, species)), np.zeros((steps, species, species))
    jacobian, drift, square = np.zeros((reactions, species)), np.zeros((species, species)), np.zeros((species, species))
    covariance, spread, effect = np.zeros((rows, rows)), np.zeros((rows, rows)), np.zeros((steps + 1, rows, reactions))
    state, velocity, pushed, residual = np.zeros(species), np.zeros(species), np.zeros(reactions), np.zeros(rows)
    for turn in range(rounds + 1):
        for i in range(species):
            state[i] = start[i]
        for k in range(steps + 1):
            values = constants[min(k, steps - 1)]
            for i in range(species):
                path[k, i] = 0.5 * (path[k, i] + state[i]) if turn else state[i]
            linearise(address, values, path[k], rates[k], jacobian, pushed)
            if k == steps:
                break
            multiply(stoichiometry, jacobian, drift)
            _step_maps(drift, mesh[k + 1] - mesh[k], flows[k], responses[k], square)
            for r in range(rows):
                residual[r] = aim[k, r]
                for i in range(species):
                    residual[r] -= slope[k, r, i] * state[i]
            propensities_at(address, state, values, pushed, 0.0)
            for j in range(reactions):
                push = 1.0
                for r in range(rows):
                    push += gain[k, j, r] * residual[r]
                pushed[j] = pushed[j] * min(max(push, _SLOWEST_REFERENCE), _FASTEST_REFERENCE) if pushed[j] > 0 else 0.0
            _apply(stoichiometry, pushed, velocity)
            for i in range(species):
                for other in range(species):
                    state[i] += responses[k, i, other] * velocity[other]
                state[i] = min(state[i], 1e15) if state[i] > 0 else 0.0
        for r in range(rows):
            aim[steps, r] = target[r]
            for i in range(species):
                slope[steps, r, i] = matrix[r, i]
            for other in range(rows):
                covariance[r, other] = noise[r] * (r == other)
        for k in range(steps, -1, -1):
            if k < steps:
                multiply(slope[k + 1], flows[k], slope[k])
                _apply(stoichiometry, rates[k], velocity)
                _apply(responses[k], velocity, state)
                for r in range(rows):
                    aim[k, r] = aim[k + 1, r]
                    for i in range(species):
                        aim[k, r] -= slope[k + 1, r, i] * (path[k, i] + state[i]) - slope[k, r, i] * path[k, i]
            multiply(slope[k], stoichiometry, effect[k])
            for r in range(rows):
                for other in range(rows):
                    for node in range(k, k + 2 if k < steps else k):
                        for j in range(reactions):
                            variance = effect[node, r, j] * effect[node, other, j] * rates[node, j]
                            covariance[r, other] += 0.5 * (mesh[k + 1] - mesh[k]) * variance
                    spread[r, other] = covariance[r, other] * (1 + 1e-10 * (r == other))
            invert(spread, precision[k])
            for j in range(reactions):
                for r in range(rows):
                    gain[k, j, r] = 0.0
                    for other in range(rows):
                        gain[k, j, r] += effect[k, other, j] * precision[k, other, r]
    return path, rates, slope, aim, precision, gain, jacobian


@helper
def _apply(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
        for k in range(len(vector)):
            out[i] += matrix[i, k] * vector[k]


@jit
def squared_distances(states: Ints, slope: Floats, aim: Floats, precision: Floats) -> Floats:
    """The Mahalanobis distance, squared, from each state's predicted observation to the real one."""
    result, residual = np.zeros(len(states)), np.empty(len(aim))
    for row in range(len(states)):
        for r in range(len(aim)):
            residual[r] = aim[r]
            for i in range(states.shape[1]):
                residual[r] -= slope[r, i] * states[row, i]
        for r in range(len(aim)):
            for other in range(len(aim)):
                result[row] += residual[r] * precision[r, other] * residual[other]
    return result
