"""Exact integer linear algebra, on arrays of Python ints so that nothing overflows or rounds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

IntMatrix = NDArray[Any]


def _primitive(row: IntMatrix) -> IntMatrix:
    return row // (math.gcd(*row) or 1)


def reduce_rows(matrix: Any) -> tuple[IntMatrix, list[int]]:
    """The reduced row echelon form, each row scaled to integers with a positive pivot, and its pivot columns."""
    rows = np.array(matrix, dtype=object)
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        rank = len(pivots)
        candidates = np.flatnonzero(rows[rank:, column])
        if not len(candidates):
            continue
        rows[[rank, rank + candidates[0]]] = rows[[rank + candidates[0], rank]]
        pivot = rows[rank] = _primitive(rows[rank] if rows[rank, column] > 0 else -rows[rank])
        for other in np.flatnonzero(rows[:, column]):
            if other != rank:
                rows[other] = _primitive(rows[other] * pivot[column] - pivot * rows[other, column])
        pivots.append(column)
    return rows[: len(pivots)], pivots


def null_space(matrix: Any) -> IntMatrix:
    """Integer rows w that span the solutions of `matrix` w = 0."""
    rows, pivots = reduce_rows(matrix)
    scale = math.lcm(*(rows[k, column] for k, column in enumerate(pivots)))
    free = sorted(set(range(rows.shape[1])) - set(pivots))
    basis = np.zeros((len(free), rows.shape[1]), dtype=object)
    for vector, column in zip(basis, free, strict=True):
        vector[column] = scale
        vector[pivots] = [-row[column] * scale // row[pivot] for row, pivot in zip(rows, pivots, strict=True)]
        vector[:] = _primitive(vector)
    return basis


def scaled_inverse(square: Any) -> tuple[IntMatrix, int]:
    """An integer matrix and a positive denominator whose quotient is the inverse."""
    size = len(square)
    rows, _ = reduce_rows(np.hstack([square, np.eye(size, dtype=np.int64)]))
    denominator = math.lcm(*rows.diagonal())
    return rows[:, size:] * (denominator // rows.diagonal())[:, None], denominator


def lattice_basis(generators: Any) -> IntMatrix:
    """Independent columns whose integer combinations are those of the given columns (Euclid's algorithm by rows)."""
    remaining = list(np.array(generators, dtype=object).T)
    basis = []
    for row in range(len(generators)):
        while len(nonzero := [column for column in remaining if column[row]]) > 1:
            smallest = min(nonzero, key=lambda column: abs(column[row]))
            for column in nonzero:
                if column is not smallest:
                    column -= smallest * (column[row] // smallest[row])
        basis += nonzero
        remaining = [column for column in remaining if not column[row]]
    return np.array(basis, dtype=object).reshape(len(basis), len(generators)).T


def conservation_laws(stoichiometry: Any) -> IntMatrix:
    """A basis of the conserved combinations of species, with as few minus signs as adding rows can give."""
    laws = null_space(stoichiometry.T)
    for law in laws:
        if (law < 0).sum() > (law > 0).sum():
            law *= -1
    improved = True
    while improved:
        improved = False
        for law in laws:
            for other in laws if (law < 0).any() else ():
                helped = (law < 0) & (other > 0)
                if helped.any() and (other >= 0).all():
                    law[:] = _primitive(law + other * max(-(law[helped] // other[helped])))
                    improved = True
    return laws


def combination(weights: Sequence[int], names: Sequence[str]) -> str:
    """Write a linear combination, such as ``P + 2 P2``."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight)} '}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ") or "0"
