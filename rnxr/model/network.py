"""A reaction network: its reactions, parameters, initial counts and timed events."""

from __future__ import annotations

import copy
import html
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rnxr.model.errors import InvalidValue, unknown_name
from rnxr.model.expressions import Expr, evaluate, names_in, substitute
from rnxr.model.initial import RandomCount, distribution_from_dict, whole_counts
from rnxr.model.reactions import Event, Reaction
from rnxr.model.structure import Structure, lower
from rnxr.model.syntax import NAME, parse, to_text

MAX_SPECIES = 500
MAX_REACTIONS = 1000


class Network:
    """A stochastic reaction network.

    Parameters
    ----------
    reactions : sequence of Reaction
    parameters : mapping, optional
        Values of the names in rate laws, events and observation noise.
    initial : mapping, optional
        For each species a count, an expression in parameters, or a frozen discrete `scipy.stats` distribution.
        Species come in this order. One that only the equations name comes last and starts at 0.
    events : sequence of Event, optional
        Changes at given times.
    derived : mapping, optional
        Named expressions, such as ``{"alive": "S + I"}``. Rate laws and observations may use them, and results hold
        each as a variable of that name.
    name : str, optional

    Examples
    --------
    >>> import rnxr
    >>> rnxr.Network([rnxr.Reaction("2 A -> B", rate="c", name="pairing")], parameters={"c": 0.1}, initial={"A": 20})
    Network of 2 species and 1 reaction
      pairing  2 A -> B  c * A * (A - 1) / 2
    parameters: c = 0.1
    initial: A = 20, B = 0
    """

    def __init__(
        self,
        reactions: Iterable[Reaction],
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, Any] | None = None,
        *,
        events: Iterable[Event] = (),
        derived: Mapping[str, Expr] | None = None,
        name: str = "",
    ) -> None:
        self.name = str(name)
        self.reactions = _named_apart(list(reactions))
        self.events = tuple(events)
        reacting = [name for r in self.reactions for name in (*r.reactants, *r.products)]
        self.species = tuple(dict.fromkeys([*(initial or {}), *reacting]))
        self.parameters = {name: _parameter_value(name, value) for name, value in (parameters or {}).items()}
        self._check_names(list(derived or {}))
        self.derived: dict[str, Expr] = {}
        self._define(derived or {})
        self.initial = {name: self._initial_count(name, (initial or {}).get(name, 0)) for name in self.species}
        self._check_events()
        laws = [self._resolve_law(reaction) for reaction in self.reactions]
        self._check_idle_species(set(reacting), set(initial or {}), laws)
        self._structure: Structure
        self._structure, self._constants = lower(self.species, self.reactions, laws)
        self._check_values()

    @property
    def stoichiometry(self) -> np.ndarray:
        """The change in each species (rows) when each reaction (columns) fires."""
        return self._structure.stoichiometry

    def replace(self, parameters: Mapping[str, Any] | None = None, initial: Mapping[str, Any] | None = None) -> Network:
        """Return a copy with some parameter values or initial counts changed.

        Examples
        --------
        >>> import rnxr
        >>> network = rnxr.Network([rnxr.Reaction("A -> 0", rate="k")], {"k": 1}, {"A": 5})
        >>> network.replace(parameters={"k": 2}).parameters
        {'k': 2.0}
        """
        changed = copy.copy(self)
        changed.parameters, changed.initial = dict(self.parameters), dict(self.initial)
        for name, value in (parameters or {}).items():
            if name not in self.parameters:
                raise unknown_name("parameter", name, self.parameters)
            changed.parameters[name] = _parameter_value(name, value)
        for name, value in (initial or {}).items():
            if name not in self.initial:
                raise unknown_name("species", name, self.species, "initial=")
            changed.initial[name] = self._initial_count(name, value)
        changed._check_values()
        return changed

    def _resolve(self, expr: Expr, where: str, *, species: bool = True) -> Expr:
        """Write out derived names, and check that the rest are parameters or, where allowed, species."""
        expr = substitute(expr, self.derived)
        for name in names_in(expr):
            if name in self.species and not species:
                raise ValueError(f"Only parameters may appear in {where}, but {name} is a species.")
            if name not in self.parameters and name not in self.species:
                if name in ("t", "time"):
                    raise ValueError(
                        f"Time cannot appear in {where}. Change a parameter at given times with rnxr.Event."
                    )
                raise unknown_name("name", name, [*self.parameters, *self.species, *self.derived], where)
        return expr

    def _resolve_law(self, reaction: Reaction) -> Expr:
        if reaction.rate is not None:
            where = f"the rate= of reaction {reaction.name!r} (propensity= takes a whole law)"
            self._resolve(reaction.rate, where, species=False)
        return self._resolve(reaction.propensity, f"reaction {reaction.name!r}")

    def _define(self, derived: Mapping[str, Expr]) -> None:
        waiting = {name: parse(value, f"the definition of {name}") for name, value in derived.items()}
        while waiting:
            ready = [name for name, expr in waiting.items() if not waiting.keys() & names_in(expr)]
            if not ready:
                raise ValueError(f"The definitions of {', '.join(waiting)} go round in a circle.")
            for name in ready:
                self.derived[name] = self._resolve(waiting.pop(name), f"the definition of {name}")

    def _initial_count(self, name: str, value: Any) -> Any:
        if isinstance(value, RandomCount):
            return value
        if hasattr(value, "rvs"):
            return RandomCount(value, name)
        where = f"the initial count of {name}"
        expr = self._resolve(parse(value.item() if hasattr(value, "item") else value, where), where, species=False)
        return expr if names_in(expr) else int(whole_counts(evaluate(expr, {}), f"The initial count of {name}"))

    def _fixed_count(self, name: str) -> int:
        count = self.initial[name]
        if isinstance(count, int):
            return count
        return int(whole_counts(evaluate(count, self.parameters), f"The initial count of {name}"))

    def _check_names(self, derived: list[str]) -> None:
        if not 0 < len(self.species) <= MAX_SPECIES or not 0 < len(self.reactions) <= MAX_REACTIONS:
            raise ValueError(
                f"A network has 1 to {MAX_SPECIES} species and 1 to {MAX_REACTIONS} reactions; "
                f"this one has {len(self.species)} and {len(self.reactions)}."
            )
        for name, uses in Counter([*self.species, *self.parameters, *derived]).items():
            if not isinstance(name, str) or not re.fullmatch(NAME, name):
                raise ValueError(f"{name!r} is not a name: use letters, digits and _, and no digit first.")
            if uses > 1:
                raise ValueError(
                    f"{name} names more than one of a species, a parameter and a derived value; rename one."
                )

    def _check_events(self) -> None:
        for event in self.events:
            where = f"the event at {to_text(event.time)}"
            self._resolve(event.time, f"the time of {where}", species=False)
            for name, value in event.assignments.items():
                if name not in self.species and name not in self.parameters:
                    raise unknown_name("parameter or species", name, [*self.parameters, *self.species], where)
                self._resolve(value, f"the new value of {name} in {where}", species=name in self.species)

    def _check_idle_species(self, reacting: set[str], given: set[str], laws: list[Expr]) -> None:
        """Catch a misspelt key of `initial`, which would otherwise leave the real species at 0."""
        used = reacting.union(*map(names_in, [*laws, *self.derived.values()]))
        idle = [name for name in self.species if name not in used]
        unset = [name for name in self.species if name not in given]
        if idle and unset:
            raise unknown_name("species", idle[0], unset, "initial=, which no reaction uses")

    def _check_values(self, parameters: Mapping[str, float] | None = None) -> None:
        for name, count in self.initial.items():
            if not isinstance(count, RandomCount):
                self._fixed_count(name)
        values = parameters or self.parameters
        for reaction in self.reactions:
            if reaction.rate is not None:
                rate = evaluate(substitute(reaction.rate, self.derived), values)
                if not 0 <= rate < math.inf:
                    raise InvalidValue(
                        f"The rate of reaction {reaction.name!r}, {to_text(reaction.rate)}, is {rate:g}; "
                        "it must be finite and not negative."
                    )

    def _to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, from which `_from_dict` rebuilds the network."""
        return {
            "name": self.name,
            "reactions": [
                {"equation": r.equation, "name": r.name}
                | ({"propensity": to_text(r.propensity)} if r.rate is None else {"rate": to_text(r.rate)})
                for r in self.reactions
            ],
            "parameters": self.parameters,
            "initial": {n: c.to_dict() if isinstance(c, RandomCount) else to_text(c) for n, c in self.initial.items()},
            "events": [
                {"time": to_text(e.time), "assignments": {n: to_text(v) for n, v in e.assignments.items()}}
                for e in self.events
            ],
            "derived": {name: to_text(expr) for name, expr in self.derived.items()},
        }

    @classmethod
    def _from_dict(cls, record: Mapping[str, Any]) -> Network:
        return cls(
            [Reaction(**reaction) for reaction in record["reactions"]],
            record["parameters"],
            {n: distribution_from_dict(c) if isinstance(c, dict) else c for n, c in record["initial"].items()},
            events=[Event(**event) for event in record["events"]],
            derived=record["derived"],
            name=record["name"],
        )

    def _describe(self) -> tuple[str, list[tuple[str, str, str]], list[str]]:
        count = len(self.reactions)
        label = f"Network {self.name!r}" if self.name else "Network"
        title = f"{label} of {len(self.species)} species and {count} reaction{'s' * (count != 1)}"
        rows = [("" if r.name == r.equation else r.name, r.equation, to_text(r.propensity)) for r in self.reactions]
        lists = {
            "parameters": [f"{name} = {to_text(value)}" for name, value in self.parameters.items()],
            "initial": [
                f"{name} ~ {count}" if isinstance(count, RandomCount) else f"{name} = {to_text(count)}"
                for name, count in self.initial.items()
            ],
            "derived": [f"{name} = {to_text(expr)}" for name, expr in self.derived.items()],
        }
        notes = [f"{label}: {', '.join(items)}" for label, items in lists.items() if items]
        return title, rows, notes + [repr(e) for e in self.events]

    def __repr__(self) -> str:
        title, rows, notes = self._describe()
        names, equations = (max(len(row[column]) for row in rows) for column in (0, 1))
        lines = [f"  {name:{names}}{'  ' * bool(names)}{equation:{equations}}  {law}" for name, equation, law in rows]
        return "\n".join([title, *lines, *notes])

    def _repr_html_(self) -> str:
        title, rows, notes = self._describe()
        cell = '<td style="text-align:left"><code>{}</code></td>'
        body = "".join(f"<tr>{''.join(cell.format(html.escape(text)) for text in row)}</tr>" for row in rows)
        head = "".join(f'<th style="text-align:left">{text}</th>' for text in ("reaction", "equation", "propensity"))
        footer = "<br>".join(html.escape(note) for note in notes)
        table = f"<table><tr>{head}</tr>{body}</table>"
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(title)}</b>{table}{footer}</div>'


def _parameter_value(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"Parameter {name} must be one number, not {value!r:.60}.") from None
    if not math.isfinite(number):
        raise InvalidValue(f"Parameter {name} must be finite, not {number}.")
    return number


def _named_apart(reactions: list[Reaction]) -> tuple[Reaction, ...]:
    """Number unnamed reactions that share an equation; given names must differ."""
    seen: Counter[str] = Counter()
    named = []
    for reaction in reactions:
        if not isinstance(reaction, Reaction):
            raise TypeError(f"A network takes rnxr.Reaction objects, not {reaction!r}.")
        seen[reaction.name] += 1
        if (repeat := seen[reaction.name]) > 1:
            if reaction.name != reaction.equation:
                raise ValueError(f"Two reactions are named {reaction.name!r}; rename one.")
            reaction = copy.copy(reaction)
            reaction.name += f" ({repeat})"
        named.append(reaction)
    return tuple(named)
