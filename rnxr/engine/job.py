"""Everything that a run's tasks share."""

from dataclasses import dataclass
from functools import cached_property

from rnxr.kernels.streams import derive_key
from rnxr.methods.base import Method
from rnxr.model.problem import Problem, Span

MAX_EVENTS = 10_000_000
KEEPS = ("reactions", "jumps", "factors")


@dataclass(frozen=True, eq=False)
class Job:
    """One series' problem, and how to filter it. `series` labels its random streams."""

    problem: Problem
    method: Method
    particles: int
    seed: int
    series: str = ""
    keep: frozenset[str] = frozenset()
    max_events: int = MAX_EVENTS
    max_jumps: int | None = None
    diagnose: bool = True
    lazy: bool = False

    def key(self, trial: int | None, span: Span, *purpose: int | str) -> int:
        return derive_key(self.seed, self.series, str(trial), span.label, *purpose)

    def stages(self, span: Span) -> int:
        return self.method._stages(span) if span.snapshot and span.length else 1

    @cached_property
    def keeps_paths(self) -> bool:
        return bool(self.keep & {"reactions", "jumps"})

    @cached_property
    def wanted(self) -> dict[int, list[int]]:
        """For each horizon, the spans whose segments go into the result under its weights."""
        wanted: dict[int, list[int]] = {}
        for index, span in enumerate(self.problem.spans):
            if span.reports or self.keeps_paths:
                wanted.setdefault(span.horizon, []).append(index)
        return wanted

    @cached_property
    def joined(self) -> frozenset[int]:
        """The spans that smoothing joins to the one before."""
        return frozenset(k for horizon, spans in self.wanted.items() for k in range(spans[0] + 1, horizon + 1))
