"""The errors and warnings that callers can tell apart, and help for misspelt names."""

import difflib
from collections.abc import Iterable


class ImpossibleObservation(ValueError):
    """A snapshot provably cannot come from the model. The message says which one, and why."""


class UnreliableEstimate(UserWarning):
    """A Monte Carlo estimate should not be trusted. The message says where, and what to try."""


class InvalidValue(ValueError):
    """At these parameter values a rate, a count or a noise parameter is out of range."""


class TooManyEvents(RuntimeError):
    """A path passed the event limit."""


class TooManyStates(ValueError):
    """The master equation is too large to solve."""


def unknown_name(kind: str, name: object, known: Iterable[str], where: str = "") -> ValueError:
    """Build the error for a name that is not among `known`, suggesting the nearest."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    return ValueError(f"Unknown {kind} {name!r}{' in ' + where if where else ''}.{hint} Choices: {listed or 'none'}.")
