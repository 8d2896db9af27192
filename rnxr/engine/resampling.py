"""Resampling across blocks, none of which sees more than a few others.

The weights become integers on one line, block after block. Each block knows its stretch of the line, works out how
many offspring each of its particles has and which slots they fill, and sends them to the blocks that own those slots.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnxr.engine.executors import Each, Executor, Message
from rnxr.kernels.streams import key_to_uniform, uniforms
from rnxr.kernels.weights import fixed_point
from rnxr.methods.walker import JUMP_PADDING, Block, Rows, widen
from rnxr.model.arrays import Floats, Ints

SCHEMES = ("systematic", "stratified", "multinomial", "residual")
_POINTS_PER_BIN = 4096


def log_unit(top: int, particles: int) -> float:
    """The unit in which weights below 2^(`top` + 1) add up to less than 2^62."""
    return (top + 1 - (61 - particles.bit_length())) * math.log(2)


def fitness(block: Block) -> Floats:
    """The log-weights to resample by."""
    rows = block.rows
    return rows["log_weight"] + rows["log_twist"] if "log_twist" in rows else rows["log_weight"]


@dataclass(frozen=True)
class Draw:
    """A decision to resample."""

    log_unit: float
    key: int
    scheme: str = "systematic"

    def slots_below(self, marks: Ints, total: int, slots: int) -> Ints:
        """How many of the slots' points lie below each mark on a line of length `total`."""
        if self.scheme in ("multinomial", "residual"):
            return self._scattered_below(marks / max(total, 1), slots)
        position = marks / total * slots
        whole = np.floor(position).astype(np.int64)
        point = uniforms(self.key, whole) if self.scheme == "stratified" else key_to_uniform(self.key)
        return whole + (point < position - whole)

    def _scattered_below(self, shares: Floats, slots: int) -> Ints:
        """Independent uniform points, drawn bin by bin so that a block makes only those in its own stretch."""
        bins = slots // _POINTS_PER_BIN + 1
        counts = np.append(np.random.default_rng(self.key).multinomial(slots, np.full(bins, 1 / bins)), 0)
        whole = np.floor(shares * bins).astype(np.int64)
        below = (np.cumsum(counts) - counts)[whole]
        for number in np.unique(whole).tolist():
            inside = slice(*whole.searchsorted([number, number + 1]))
            points = np.sort(np.random.default_rng([self.key, number + 1]).random(counts[number]))
            below[inside] += points.searchsorted(shares[inside] * bins - number)
        return below


def resample(
    executor: Executor, blocks: list[Any], draw: Any, bounds: Ints, heavy: bool = False, residual: bool = False
) -> list[Any]:
    """Each block's incoming offspring, for `receive`. Nothing is sent if `draw` turns out to be None."""
    shared = (Each(blocks), draw, bounds)
    line = executor.call(_lay_line, executor.map(_weigh_block, *shared, None, heavy=heavy))
    whole = line if residual else None
    if residual:
        line = executor.call(_lay_line, executor.map(_weigh_block, *shared, whole, heavy=heavy))
    return executor.exchange(executor.map(_send_offspring, *shared, whole, line, Each(range(len(blocks))), heavy=heavy))


def _claims(block: Block, draw: Draw, bounds: Ints, whole: Ints | None) -> tuple[Ints, Ints]:
    """Each particle's sure offspring (only in residual resampling, given the `whole` line) and its integer weight."""
    weights = np.broadcast_to(fixed_point(fitness(block), draw.log_unit), block.size)
    if whole is None:
        return weights[:0], weights
    expected = weights / whole[-1, 1] * bounds[-1]
    sure = np.floor(expected * (1 + 1e-12))
    return sure.astype(np.int64), np.ceil(np.maximum(expected - sure, 0) * 2**28).astype(np.int64)


def _weigh_block(block: Block, draw: Draw | None, bounds: Ints, whole: Ints | None) -> tuple[int, ...]:
    return tuple(int(part.sum()) for part in _claims(block, draw, bounds, whole)) if draw else (0, 0)


def _lay_line(totals: list[tuple[int, ...]]) -> Ints:
    return np.cumsum([(0, 0), *totals], axis=0)


def _send_offspring(
    block: Block, draw: Draw | None, bounds: Ints, whole: Ints | None, line: Ints, index: int
) -> list[Message]:
    if not draw:
        return []
    sure, marks = (
        np.append(0, np.cumsum(part)) + at
        for part, at in zip(_claims(block, draw, bounds, whole), line[index], strict=True)
    )
    return _send_copies(block, index, sure + draw.slots_below(marks, line[-1, 1], bounds[-1] - line[-1, 0]), bounds)


def _send_copies(block: Block, index: int, slots: Ints, bounds: Ints) -> list[Message]:
    """Particle i fills the slots from `slots[i]` up to `slots[i + 1]`; block b owns those from `bounds[b]` on."""
    messages = []
    for destination in range(bounds.searchsorted(slots[0], "right") - 1, bounds.searchsorted(slots[-1])):
        owned = np.clip(slots, bounds[destination], bounds[destination + 1])
        (parents,) = np.diff(owned).nonzero()
        rows = take(block.rows, parents * (not block.shared)) | {"copies": owned[parents + 1] - owned[parents]}
        if "is_copy" in rows:
            rows["is_copy"] = slots[parents] < owned[parents]
        messages.append(Message(index, int(destination), rows))
    return messages


def receive(inbox: list[Message]) -> Rows:
    """A block's offspring. A row `is_copy`, if there is one, marks all but the first of each parent's."""
    parents = stack([message.rows for message in inbox])
    lineage = np.arange(len(parents["copies"])).repeat(parents.pop("copies"))
    rows = take(parents, lineage)
    if "is_copy" in rows:
        rows["is_copy"][1:] |= lineage[1:] == lineage[:-1]
    return rows


def take(rows: Rows, index: Any) -> Rows:
    return {name: values.take(index, axis=0) for name, values in rows.items()}


def stack(parts: list[Rows]) -> Rows:
    """Join sets of rows, padding lists of jumps to the longest."""
    if len(parts) == 1:
        return dict(parts[0])
    columns = {name: [part[name] for part in parts] for name in parts[0]}
    for name in JUMP_PADDING.keys() & columns.keys():
        width = max(values.shape[1] for values in columns[name])
        columns[name] = [widen(values, width, JUMP_PADDING[name]) for values in columns[name]]
    return {name: np.concatenate(values) for name, values in columns.items()}
