"""One series of data and a network, cut into spans. The filters and the exact solver all work from this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from rnxr.model.arrays import Floats
from rnxr.model.expressions import Expr, names_in
from rnxr.model.initial import RandomCount
from rnxr.model.network import Network
from rnxr.model.noise import Noise
from rnxr.model.observations import Measure, Snapshot, SnapshotReader
from rnxr.model.timeline import Piece, Timeline

Lag = int | Literal["all"]


@dataclass(eq=False)
class Span:
    """A stretch of time that may end in a snapshot, or in events that set counts. It may have no length.

    `reports` are the indices of the report times in it. They are conditioned on everything up to the end of span
    `horizon`. No snapshot lies ahead of a `forecast`. `pieces` count time from `start`.
    """

    start: float
    end: float
    pieces: list[Piece]
    snapshot: Snapshot | None = None
    resets: bool = False
    reports: range = range(0)
    horizon: int = 0
    forecast: bool = False

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def label(self) -> str:
        """Names the span's random streams, whatever spans come before it and wherever a forecast ends."""
        return f"{self.start + 0.0!r}/{self.length > 0}/{self.resets and not self.length}"


@dataclass(frozen=True)
class Table:
    """Observed values by time and column, NaN where missing, and what each column measures."""

    times: Floats
    values: Floats
    measures: Mapping[str, Measure]


NO_DATA = Table(np.empty(0), np.empty((0, 0)), {})


class Problem:
    """What to condition on and what to report.

    `cut` may add one blind span before each snapshot. A problem that is `continued` starts from an earlier result, so
    events at its start have already happened.
    """

    def __init__(
        self,
        network: Network,
        table: Table,
        times: Floats,
        start: float,
        lag: Lag = 0,
        cut: Callable[[float, float], float | None] = lambda start, end: None,
        continued: bool = False,
    ) -> None:
        self.network, self.table, self.times, self.start, self.continued = network, table, times, start, continued
        self.structure = network._structure
        self.timeline = timeline = Timeline(network)
        reader = cache(lambda period: SnapshotReader(network, table.measures, timeline.parameters[period]))
        self.snapshots = [
            reader(timeline.period(time)).read(index, time, values)
            for index, (time, values) in enumerate(zip(table.times.tolist(), table.values.tolist(), strict=True))
            if any(value == value for value in values)
        ]
        first = min([*times[:1], *(snapshot.time for snapshot in self.snapshots[:1])], default=start)
        if first < start:
            raise ValueError(
                f"Time {first:g} comes before the start, {start:g}. Leave it out, or pass an earlier start=."
            )
        self.spans: list[Span] = []
        self._lay_spans(cut)
        self._place_reports(lag)

    def _lay_spans(self, cut: Callable[[float, float], float | None]) -> None:
        snapshots = {snapshot.time: snapshot for snapshot in self.snapshots}
        last = max([self.start, *snapshots, *self.times[-1:].tolist()])
        resets = {t for t in self.timeline.resets if self.start < t <= last or (t == self.start and not self.continued)}
        for time in sorted({*snapshots, *resets, last}):
            snapshot = snapshots.get(time)
            # Events come before a snapshot at their time; if it cannot see them, targeting it first is the same.
            reset_first = time in resets and (snapshot is None or self._sees_reset(time))
            if reset_first:
                self._add_span(time, resets=True)
            if snapshot:
                if (middle := cut(self._reached(), time)) is not None and self._reached() < middle < time:
                    self._add_span(middle)
                self._add_span(time, snapshot=snapshot)
            if time in resets and not reset_first:
                self._add_span(time, resets=True)
            if not self.spans or self._reached() < time:
                self._add_span(time)

    def _reached(self) -> float:
        return self.spans[-1].end if self.spans else self.start

    def _add_span(self, end: float, **ending: Any) -> None:
        start = self._reached()
        pieces = [
            Piece(left - start, right - start, values) for left, right, values in self.timeline.pieces(start, end)
        ]
        self.spans.append(Span(start, end, pieces, **ending))

    def _sees_reset(self, time: float) -> bool:
        seen: list[Expr] = []
        for measure in self.table.measures.values():
            seen += measure._arguments.values() if isinstance(measure, Noise) else [measure]
        assigned = {name for assignments, _ in self.timeline.resets[time] for name in assignments}
        return any(assigned.intersection(names_in(expr)) for expr in seen)

    def _place_reports(self, lag: Lag) -> None:
        observed = [k for k, span in enumerate(self.spans) if span.snapshot]
        placed = upcoming = 0
        for k, span in enumerate(self.spans):
            # Of the spans that end at one time, the last reports it.
            shared = k + 1 < len(self.spans) and self.spans[k + 1].end == span.end
            stop = int(self.times.searchsorted(span.end, "left" if shared else "right"))
            span.reports, placed = range(placed, stop), stop
            upcoming += upcoming < len(observed) and observed[upcoming] < k
            span.forecast = upcoming == len(observed)
            after_snapshot = upcoming > 0 and self.snapshots[upcoming - 1].time == span.end
            wanted = len(observed) if lag == "all" else upcoming - after_snapshot + lag
            span.horizon = max(k, observed[min(wanted, len(observed) - 1)]) if observed else k

    def report_offsets(self, span: Span) -> tuple[Floats, bool]:
        """The span's report times before its end, counted from its start, and whether the end is reported too."""
        times = self.times[span.reports.start : span.reports.stop]
        inside = times[times < span.end] - span.start
        return np.minimum(inside, np.nextafter(span.length, 0)), len(inside) < len(times)

    def initial_counts(self) -> tuple[list[int | RandomCount], float]:
        """Each species' start, and the log-probability of the random ones that a snapshot at the start has fixed."""
        network, first = self.network, self.spans[0]
        counts = [
            c if isinstance(c, RandomCount) else network._fixed_count(name) for name, c in network.initial.items()
        ]
        log_probability = 0.0
        if first.snapshot and not first.length:
            for row, value in zip(first.snapshot.constraint.matrix, first.snapshot.target, strict=True):
                (seen,) = row.nonzero()
                if len(seen) == 1 and row[seen[0]] == 1 and isinstance(random := counts[seen[0]], RandomCount):
                    counts[seen[0]] = int(value)
                    log_probability += float(random.distribution.logpmf(value))
        return counts, log_probability
