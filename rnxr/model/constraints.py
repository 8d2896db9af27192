"""What exact observations P z = y demand of the reaction counts."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rnxr.model import lattice
from rnxr.model.arrays import Floats, Ints
from rnxr.model.structure import Structure

_MAX_FACET_TRIALS = 300


def falling_combinations(effect: Ints) -> Ints:
    """Combinations w of the rows with w . effect <= 0 in every column, and < 0 in some.

    These are single rows and, where there are few enough to try, the facets of the cone that the columns span.
    """
    rows = lattice.reduce_rows(effect.T)[1]
    directions = np.unique(effect[rows][:, effect.any(axis=0)].T, axis=0)
    candidates = list(np.eye(len(effect), dtype=np.int64))
    if 1 < len(rows) <= 12 and math.comb(len(directions), len(rows) - 1) <= _MAX_FACET_TRIALS:
        for subset in itertools.combinations(directions, len(rows) - 1):
            if len(normals := lattice.null_space(np.array(subset))) == 1:
                candidates.append(np.zeros(len(effect), np.int64))
                candidates[-1][rows] = normals[0]
    signed = (sign * weights for weights in candidates for sign in (1, -1))
    found = dict.fromkeys(tuple(w) for w in signed if (w @ effect <= 0).all() and (w @ effect).any())
    return np.array(list(found), dtype=np.int64).reshape(len(found), len(effect))


@dataclass(frozen=True)
class Split:
    """Reactions split into free and slaved, so that slaved counts = inverse (gap - effect free counts) / denominator.

    `coupling` is inverse effect. `free` omits the reactions that change nothing observed, and ends with the busiest.
    """

    free: Ints
    slaved: Ints
    inverse: Ints
    denominator: int
    coupling: Ints


class Constraint:
    """An integer observation matrix, seen through one network's stoichiometry."""

    def __init__(self, structure: Structure, rows: tuple[tuple[int, ...], ...]) -> None:
        self.matrix = np.array(rows, dtype=np.int64).reshape(len(rows), len(structure.stoichiometry))
        self._full_effect = self.matrix @ structure.stoichiometry
        # The other rows follow from these and from conservation laws. They are still checked, particle by particle.
        self.independent = lattice.reduce_rows(self._full_effect.T)[1]
        self.effect = np.ascontiguousarray(self._full_effect[self.independent])
        self.constrained = np.count_nonzero(self.effect, axis=0) > 0

    @cached_property
    def falling(self) -> Ints:
        """Combinations of the observed rows that no reaction raises."""
        return falling_combinations(self._full_effect)

    def split(self, preference: tuple[int, ...]) -> Split | None:
        """Slave the earliest reactions of `preference` that determine the observed rows; None if they cannot."""
        return _split(self, preference)

    def best_split(self, means: Floats) -> Split:
        """Slave the busiest reactions, whose Poisson weights are flattest, preferring those that take unit steps."""
        order = np.lexsort((-means, np.abs(self.effect).max(axis=0, initial=0) > 1))
        split = self.split(tuple(order.tolist()))
        assert split is not None
        return split


@lru_cache(maxsize=1024)
def _split(constraint: Constraint, preference: tuple[int, ...]) -> Split | None:
    effect = constraint.effect
    slaved = [preference[k] for k in lattice.reduce_rows(effect[:, list(preference)])[1]]
    if len(slaved) < len(effect):
        return None
    busiest_last = dict.fromkeys([*reversed(preference), *range(effect.shape[1])])
    free = [j for j in busiest_last if constraint.constrained[j] and j not in slaved]
    inverse, denominator = lattice.scaled_inverse(effect[:, slaved])
    inverse = inverse.astype(np.int64, "C")
    return Split(np.array(free, np.int64), np.array(slaved, np.int64), inverse, denominator, inverse @ effect)


constraint_for = lru_cache(maxsize=256)(Constraint)
