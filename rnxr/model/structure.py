"""The part of a network that kernels are generated from: no names, and no values that parameters can change."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rnxr.model.arrays import Ints
from rnxr.model.expressions import Call, Expr, names_in
from rnxr.model.reactions import Reaction

# A law is ("species", index), ("constant", index), ("mass", constant, ((species, order), ...)), or an operator
# followed by laws.
Law = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Structure:
    """Stoichiometry and rate laws by index. Networks that differ only in names and values have equal structures."""

    changes: tuple[tuple[int, ...], ...]
    laws: tuple[Law, ...]

    @cached_property
    def stoichiometry(self) -> Ints:
        matrix = np.array(self.changes, dtype=np.int64).T.copy()
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def _key(self) -> str:
        # A str remembers its hash, and structures are looked up at every kernel call.
        return repr((self.changes, self.laws))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key


def lower(species: Sequence[str], reactions: Sequence[Reaction], laws: Sequence[Expr]) -> tuple[Structure, list[Expr]]:
    """Split laws into a structure and the list of its constants, each an expression in parameters."""
    index = {name: i for i, name in enumerate(species)}
    constants: list[Expr] = []

    def by_index(expr: Expr) -> Law:
        if not any(name in index for name in names_in(expr)):
            constants.append(expr)
            return ("constant", len(constants) - 1)
        return (expr.op, *map(by_index, expr.args)) if isinstance(expr, Call) else ("species", index[str(expr)])

    def mass_action(reaction: Reaction, law: Expr) -> Law:
        # With every factor A - k set to 1, the law is the rate over the number of orderings.
        constant = _without_species(law, index)
        return ("mass", by_index(constant), tuple((index[name], n) for name, n in reaction.reactants.items()))

    changes = tuple(tuple(r.products.get(name, 0) - r.reactants.get(name, 0) for name in species) for r in reactions)
    lowered = (by_index(law) if r.rate is None else mass_action(r, law) for r, law in zip(reactions, laws, strict=True))
    return Structure(changes, tuple(lowered)), constants


def _without_species(law: Expr, species: dict[str, int]) -> Expr:
    if not isinstance(law, Call) or not any(name in species for name in names_in(law)):
        return law
    rate = _without_species(law.args[0], species)
    return Call("/", (rate, law.args[1])) if law.op == "/" else rate
