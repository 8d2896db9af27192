"""Every kind of seed as one integer, which a result can record."""

import numbers
from typing import TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def resolve_seed(seed: Seed) -> int:
    """An integer below 2^63 that, passed as the seed, gives the same answer. A generator advances."""
    if isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**63:
        return int(seed)
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed= takes an integer from 0 up, a SeedSequence, a Generator or None, not {seed!r}."
        ) from None
