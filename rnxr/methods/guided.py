"""The default method: steer each particle towards the snapshot, then land it there."""

import math
from dataclasses import dataclass

import numpy as np

from rnxr.exact.states import Budget
from rnxr.methods.base import Crossing, Method, Plan
from rnxr.methods.landing import land
from rnxr.methods.linear_guide import LinearGuide
from rnxr.methods.table_guide import Resolution, TableGuide
from rnxr.methods.walker import Block, Walker
from rnxr.model.errors import TooManyStates, unknown_name
from rnxr.model.problem import Span

GUIDES = ("auto", "lna", "cme")
# The linear-noise guide may resample when this share of the span is left. A second pause gained nothing.
_PAUSE = 0.35
_FINE_PARTICLES = 500
_OPENING_ESF, _INNER_ESF = 0.95, 0.7
# Costs in updates of the master equation. They are constants, not timings, so that a seed has one answer.
_FREE_UPDATES, _MAX_UPDATES, UPDATES_PER_EVENT = 5e6, 1e10, 5.0
# Below this count the normal approximation is poor, and an exactly guided particle is worth this many others.
_LOW_COUNT, _LOW_COUNT_WORTH = 5.0, 200.0


@dataclass(frozen=True)
class Guided(Method):
    """Steer particles towards each snapshot at modified rates, then land them on it exactly. It needs no tuning.

    Parameters
    ----------
    guide : {"auto", "lna", "cme"}
        ``"cme"`` solves the backward master equation, and comes close to exact draws. ``"lna"`` uses the linear-noise
        approximation, at any size. ``"auto"`` chooses for each span, weighing the cost of solving against that of
        the particles. The result records the choice in ``span_guide`` and the landing's length in ``span_landing``.

    Examples
    --------
    >>> import rnxr
    >>> run = rnxr.particle_filter(*rnxr.examples.eyam(), method=rnxr.Guided("cme"), particles=10_000, seed=1)
    >>> print(f"{run.log_likelihood.item():.1f}")
    -40.5
    """

    guide: str = "auto"

    def __post_init__(self) -> None:
        if self.guide not in GUIDES:
            raise unknown_name("guide", self.guide, GUIDES, "Guided")

    def _stages(self, span: Span) -> int:
        return 1 if self.guide == "cme" else 2

    def _plan(self, crossing: Crossing) -> Plan:
        return GuidedPlan(self, crossing)


class GuidedPlan(Plan):
    def __init__(self, method: Guided, crossing: Crossing) -> None:
        span, reference = crossing.span, LinearGuide(crossing)
        self.snapshot, self.stages = crossing.snapshot, method._stages(span)
        self.typical, self.floors = reference.rates[-1], reference.floors
        self.lands = len(self.snapshot.constraint.effect) > 0
        self.one_start = crossing.one_start
        last = reference.landing_length() if self.lands else reference.quiet_length()
        shortest = max(min(last / 4, span.length / 50), span.length * 1e-9)
        table = None if method.guide == "lna" else _table_guide(crossing, reference, shortest, method.guide == "cme")
        self.steering: LinearGuide | TableGuide = table or reference
        if table:
            self.legs = [np.array([0.0, span.length - shortest * self.lands])]
        else:
            edges = reference.edges[: np.abs(span.length - reference.edges - last).argmin() + 1]
            edges = edges if self.lands else np.append(edges, span.length)
            pause = int(np.abs(span.length * (1 - _PAUSE) - edges).argmin())
            self.legs = [edges[: pause + 1], edges[pause:]] if 0 < pause < len(edges) - 1 else [edges]
        self.guide, self.landing = self.steering.name, span.length - self.legs[-1][-1]

    def opening_stage(self) -> int:
        return self.stages - len(self.legs)

    def threshold(self, stage: int) -> float:
        return _OPENING_ESF if stage == self.opening_stage() else _INNER_ESF

    def prepare(self, stage: int, block: Block, key: int) -> Block:
        if stage == self.opening_stage() and self.one_start:
            return block
        time = self.legs[stage - self.opening_stage()][0]
        return block.with_rows(log_twist=self.steering.log_twist(time, block.rows["state"]))

    def advance(self, stage: int, walker: Walker) -> None:
        edges = self.legs[stage - self.opening_stage()]
        if len(edges) > 1:
            self.steering.steer(walker, edges)
        if self.lands and stage == self.stages - 1:
            land(walker, self.snapshot, edges[-1], self.typical, self.floors)


def _table_guide(crossing: Crossing, reference: LinearGuide, shortest: float, required: bool) -> TableGuide | None:
    changing = crossing.problem.structure.stoichiometry.any(axis=1)
    scarce = reference.path[len(reference.path) // 4 :, changing].min(initial=np.inf) < _LOW_COUNT
    particles = crossing.particles * (reference.events + 20) * UPDATES_PER_EVENT
    updates = min(_FREE_UPDATES + particles * (_LOW_COUNT_WORTH if scarce else 1), _MAX_UPDATES)
    # A particle that drifts by n molecules needs about sqrt(n) cells to keep g in step. Few particles repay fewer.
    fineness = math.sqrt(reference.travel * min(1.0, crossing.particles / _FINE_PARTICLES))
    resolution = Resolution(max(3 * fineness, 8), max(0.7 * fineness, 3), shortest)
    try:
        return TableGuide(crossing, reference.path, resolution, Budget.updates if required else updates)
    except TooManyStates:
        if required:
            raise
        return None
