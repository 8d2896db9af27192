"""Blocks of particles, and the one place where they are handed to a walk kernel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rnxr.exact.states import checked_propensities
from rnxr.kernels.lanes import Rule
from rnxr.kernels.streams import derive_key
from rnxr.kernels.walk import FINE, INVALID_RATE, run_walk, walk_kernel
from rnxr.model.arrays import Floats
from rnxr.model.errors import TooManyEvents
from rnxr.model.network import Network
from rnxr.model.problem import Span

Rows = dict[str, NDArray[Any]]
JUMP_PADDING = {"jump_time": np.nan, "jump_reaction": -1}
_WIDEST_GROUP = 64


@dataclass(frozen=True)
class Block:
    """Particles `first` to `first + size`, as arrays with a row each. Identical particles may share a single row.

    Every block has the rows `state` and `log_weight`. Tasks never change a block that they are given.
    """

    first: int
    size: int
    rows: Rows

    @property
    def shared(self) -> bool:
        return len(self.rows["log_weight"]) < self.size

    def with_rows(self, **rows: NDArray[Any]) -> Block:
        return replace(self, rows=self.rows | rows)

    def expanded(self) -> Block:
        """A copy with a row per particle."""
        copies = self.size if self.shared else 1
        return replace(self, rows={name: values.repeat(copies, axis=0) for name, values in self.rows.items()})

    def __sizeof__(self) -> int:
        # Dask reads this to decide what to move and what to spill.
        return 200 + sum(values.nbytes for values in self.rows.values())


def widen(values: NDArray[Any], width: int, padding: float) -> NDArray[Any]:
    """Pad the second axis."""
    wider = np.full((len(values), width, *values.shape[2:]), padding, values.dtype)
    wider[:, : values.shape[1]] = values
    return wider


class Walker:
    """Moves a block of its own through one stage of a span, in place. Times count from the span's start."""

    def __init__(
        self, network: Network, span: Span, block: Block, key: int, report_times: Floats, max_events: int
    ) -> None:
        self.network, self.span, self.first, self.rows = network, span, block.first, block.rows
        self.report_times, self.max_events = report_times, max_events
        self._key, self._uses = key, 0

    def new_key(self) -> int:
        self._uses += 1
        return derive_key(self._key, self._uses)

    def walk(
        self, edges: Floats, rule: type[Rule] = Rule, options: tuple[Any, ...] = (),
        by_cell: Rows | None = None, **inputs: Any,
    ) -> None:  # fmt: skip
        """Cross the cells between `edges`. Where `by_cell` tables are given, edges include every parameter change."""
        kernel = walk_kernel(self.network._structure, rule, options, "firings" in self.rows, "jumps" in self.rows)
        for start, end, constants in self.span.pieces:
            start, end = max(start, edges[0]), min(end, edges[-1])
            if start >= end:
                continue
            first, last = edges.searchsorted(start, "right"), edges.searchsorted(end)
            cells = np.array([start, *edges[first:last], end])
            tables = {name: table[first - 1 :] for name, table in (by_cell or {}).items()}
            first_report = int(self.report_times.searchsorted(start))
            if "lineage" in self.rows:
                self.rows["lineage"][:, first_report:] = self.first + np.arange(len(self.rows["state"]))[:, None]
            self._run(
                kernel, **inputs, **tables, constants=constants, edges=cells, cells=len(cells) - 1, key=self.new_key(),
                first_particle=self.first, max_events=self.max_events, first_report=first_report,
                report_times=np.append(self.report_times, np.inf), reports=len(self.report_times),
            )  # fmt: skip

    def _run(self, kernel: Any, **inputs: Any) -> None:
        rows = self.rows
        before = {name: values.copy() for name, values in rows.items()} if "jumps" in rows else None
        capacity = rows["jump_time"].shape[1] if before else 0
        outcome, row = run_walk(kernel, len(rows["state"]), capacity=capacity, **rows, **inputs)
        if outcome == INVALID_RATE:
            group = slice(max(0, row - _WIDEST_GROUP), row)
            checked_propensities(
                self.network, inputs["constants"], rows["state"][group][rows["log_weight"][group] > -np.inf]
            )
        if outcome != FINE:
            raise TooManyEvents(
                f"A path passed the limit of {self.max_events:,} events between times {self.span.start:g} and "
                f"{self.span.end:g}. The network may be explosive: check its rates, or raise max_events=."
            )
        if before and (needed := int(rows["jumps"].max())) > capacity:
            # The same streams give the same paths, now with room to write them down.
            rows.update(before, **{name: widen(before[name], needed, fill) for name, fill in JUMP_PADDING.items()})
            self._run(kernel, **inputs)
