"""Expression trees for rate laws, and what can be computed from them.

A number is a float, a name is a str, and everything else is a `Call`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

MAX_DEPTH = 100
MAX_SIZE = 20_000


def _chain(pairwise: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: reduce(pairwise, values)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * 1.0


_COMPARISONS = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
}  # fmt: skip
_ELEMENTARY = ("exp", "log", "log10", "sqrt", "abs", "floor", "ceil", "sin", "cos", "tan", "tanh")

# Each operator's number of arguments (None: one or more) and its NumPy form. Truth values are 0 and 1.
OPERATORS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    "+": (None, _chain(operator.add)),
    "*": (None, _chain(operator.mul)),
    "neg": (1, operator.neg),
    "/": (2, np.true_divide),
    "^": (2, np.float_power),
    "min": (None, _chain(np.minimum)),
    "max": (None, _chain(np.maximum)),
    "and": (2, _as_number(np.logical_and)),
    "or": (2, _as_number(np.logical_or)),
    "not": (1, _as_number(np.logical_not)),
    "if": (3, lambda test, yes, no: np.where(test != 0, yes, no)),
    **{name: (2, _as_number(test)) for name, test in _COMPARISONS.items()},
    **{name: (1, getattr(np, name)) for name in _ELEMENTARY},
}


@dataclass(frozen=True)
class Call:
    """An operator of `OPERATORS` applied to its arguments."""

    op: str
    args: tuple[Expr, ...]
    depth: int = field(init=False, compare=False, repr=False)
    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        arity = OPERATORS[self.op][0]
        if not self.args or arity not in (None, len(self.args)):
            raise ValueError(f"{self.op} takes {arity or 'one or more'} argument(s), not {len(self.args)}")
        calls = [arg for arg in self.args if isinstance(arg, Call)]
        object.__setattr__(self, "depth", 1 + max((call.depth for call in calls), default=0))
        object.__setattr__(self, "size", len(self.args) + sum(call.size for call in calls))
        if self.depth > MAX_DEPTH or self.size > MAX_SIZE:
            raise ValueError(f"an expression may nest {MAX_DEPTH} deep and hold {MAX_SIZE:,} terms; simplify it")


Expr: TypeAlias = "float | str | Call"


def names_in(expr: Expr) -> list[str]:
    """The distinct names in an expression, in order of appearance."""
    if isinstance(expr, Call):
        return list(dict.fromkeys(name for arg in expr.args for name in names_in(arg)))
    return [expr] if isinstance(expr, str) else []


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """Replace names, all at once."""
    if isinstance(expr, Call):
        return Call(expr.op, tuple(substitute(arg, replacements) for arg in expr.args))
    return replacements.get(expr, expr) if isinstance(expr, str) else expr


def evaluate(expr: Expr, values: Mapping[str, Any]) -> Any:
    """Compute an expression over numbers or arrays. Undefined results are NaN or infinite, for the caller to judge."""

    def walk(node: Expr) -> Any:
        if isinstance(node, Call):
            return OPERATORS[node.op][1](*map(walk, node.args))
        return values[node] if isinstance(node, str) else node

    if not isinstance(expr, Call):
        return walk(expr)
    with np.errstate(all="ignore"):
        return walk(expr)


def linear_form(expr: Expr, constants: Mapping[str, float]) -> tuple[dict[str, float], float] | None:
    """The coefficients and offset of an expression that is linear in the names outside `constants`, or None."""
    if all(name in constants for name in names_in(expr)):
        return {}, float(evaluate(expr, constants))
    if not isinstance(expr, Call):
        return {str(expr): 1.0}, 0.0
    parts = [part for arg in expr.args if (part := linear_form(arg, constants)) is not None]
    if len(parts) < len(expr.args):
        return None
    if expr.op == "+":
        names = dict.fromkeys(name for terms, _ in parts for name in terms)
        return {name: sum(terms.get(name, 0.0) for terms, _ in parts) for name in names}, sum(c for _, c in parts)
    varying = [part for part in parts if part[0]]
    if expr.op == "neg":
        factor = -1.0
    elif expr.op == "*" and len(varying) == 1:
        factor = float(np.prod([offset for terms, offset in parts if not terms]))
    elif expr.op == "/" and not parts[1][0] and parts[1][1] != 0:
        factor = 1 / parts[1][1]
    else:
        return None
    terms, offset = varying[0]
    return {name: factor * value for name, value in terms.items()}, factor * offset
