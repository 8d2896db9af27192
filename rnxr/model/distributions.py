"""Frozen `scipy.stats` distributions as plain data and as text. Only a distribution's name is ever looked up."""

import re
from typing import Any

import numpy as np

from rnxr.model.errors import unknown_name


def to_record(distribution: Any) -> dict[str, Any] | None:
    """The name and arguments of one of SciPy's own distributions; None for any other."""
    from scipy import stats

    family = getattr(distribution, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(getattr(stats, name, None)) is not type(family):
        return None
    return {
        "distribution": name,
        "args": [np.asarray(value).tolist() for value in distribution.args],
        "kwds": {key: np.asarray(value).tolist() for key, value in distribution.kwds.items()},
    }


def from_record(record: dict[str, Any]) -> Any:
    from scipy import stats

    families = {
        name: item for name, item in vars(stats).items() if isinstance(item, stats.rv_discrete | stats.rv_continuous)
    }
    name = record["distribution"]
    if name not in families:
        raise unknown_name("distribution", name, families, "scipy.stats")
    try:
        return families[name](*record["args"], **record["kwds"])
    except TypeError:
        shapes = f"{families[name].shapes}, " if families[name].shapes else ""
        raise ValueError(
            f"The distribution {name} takes the arguments {shapes}loc and scale, as in scipy.stats."
        ) from None


def to_text(record: dict[str, Any]) -> str:
    arguments = [*map(str, record["args"]), *(f"{key}={value}" for key, value in record["kwds"].items())]
    return f"{record['distribution']}({', '.join(arguments)})"


def from_text(text: str) -> Any:
    """Read a call with numbers for arguments, such as ``gamma(2, scale=0.5)``."""
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    try:
        arguments = [part.rpartition("=") for part in match[2].split(",") if part.strip()]  # type: ignore[index]
        args = [float(value) for key, _, value in arguments if not key]
        kwds = {key.strip(): float(value) for key, _, value in arguments if key}
    except (TypeError, ValueError):
        raise ValueError(
            f"Cannot read {text!r}: write a scipy.stats distribution with numbers, as in gamma(2, scale=0.5)."
        ) from None
    return from_record({"distribution": match[1], "args": args, "kwds": kwds})  # type: ignore[index]
