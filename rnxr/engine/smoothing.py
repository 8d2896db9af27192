"""Smoothing by matching states.

A span's segment depends on the past only through the state it starts from. So a path may continue backward into any
segment of the span before that ends in that state, drawn in proportion to its weight. Blocks tell a directory how much
weight they hold in each state, by 64-bit fingerprint; they then ask one another for the segments that they draw.
"""

from typing import Any, NamedTuple

import numpy as np

from rnxr.engine.executors import Each, Executor, Message
from rnxr.engine.resampling import stack, take
from rnxr.kernels.rows import fingerprints
from rnxr.kernels.streams import uniforms
from rnxr.kernels.weights import fixed_point
from rnxr.methods.walker import Block
from rnxr.model.arrays import Ints


class _Groups(NamedTuple):
    """Living particles sorted by a state's fingerprint: their rows, and each group's key and first position."""

    order: Ints
    keys: Ints
    firsts: Ints

    @classmethod
    def of(cls, block: Block, keys: Ints) -> "_Groups":
        (alive,) = (block.rows["log_weight"] > -np.inf).nonzero()
        keys = keys[alive]
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        (firsts,) = np.append(np.ones(len(keys[:1]), bool), keys[1:] != keys[:-1]).nonzero()
        return cls(alive[order], keys[firsts], firsts)

    @property
    def sizes(self) -> Ints:
        return np.diff(self.firsts, append=len(self.order))


class _Ledger:
    """Amounts listed by block and key, laid on one line in order of key and then block."""

    def __init__(self, entries: list[tuple[Ints, Ints]]) -> None:
        keys, amounts = (np.concatenate(column) for column in zip(*entries, strict=True))
        blocks = np.arange(len(entries)).repeat([len(entry[0]) for entry in entries])
        within_block = np.concatenate([np.cumsum(entry[1]) - entry[1] for entry in entries])
        order = np.argsort(keys, kind="stable")
        self.keys, self.blocks, self.within_block = keys[order], blocks[order].astype(np.int32), within_block[order]
        self.marks = np.append(0, np.cumsum(amounts[order]))

    def stretch(self, keys: Ints) -> tuple[Ints, Ints]:
        """Where each key starts on the line, and its length."""
        start = self.marks[self.keys.searchsorted(keys)]
        return start, self.marks[self.keys.searchsorted(keys, "right")] - start

    def __sizeof__(self) -> int:
        return 28 * len(self.keys)


def join_backward(
    executor: Executor, paths: list[Any], segments: list[Any], unit: Any, key: int
) -> tuple[list[Any], list[Any]]:
    """Give each path a segment that ends where the path starts, keeping the path's weight.

    Also return, for each block of segments, which of them were used.
    """
    indices = Each(range(len(paths)))
    supply = executor.call(_open_ledger, executor.map(_list_segments, Each(segments), unit, heavy=True))
    demand = executor.call(_open_ledger, executor.map(_list_paths, Each(paths), heavy=True))
    asked = executor.exchange(executor.map(_ask_for_segments, Each(paths), indices, supply, demand, key, heavy=True))
    answers = executor.map(_look_up_segments, Each(segments), Each(asked), unit, heavy=True)
    sent = executor.exchange(executor.map(_send_segments, Each(segments), Each(answers), heavy=True))
    return executor.map(_attach_segments, Each(paths), Each(segments), Each(sent), heavy=True), answers


def _open_ledger(entries: list[tuple[Ints, Ints]]) -> _Ledger:
    return _Ledger(entries)


def _segment_line(block: Block, unit: float) -> tuple[_Groups, Ints]:
    groups = _Groups.of(block, fingerprints(block.rows["state"]))
    return groups, np.append(0, np.cumsum(fixed_point(block.rows["log_weight"], unit)[groups.order]))


def _list_segments(block: Block, unit: float) -> tuple[Ints, Ints]:
    groups, marks = _segment_line(block, unit)
    return groups.keys, np.diff(marks[groups.firsts], append=marks[-1])


def _list_paths(block: Block) -> tuple[Ints, Ints]:
    groups = _Groups.of(block, block.rows["origin_key"])
    return groups.keys, groups.sizes


def _ask_for_segments(block: Block, index: int, supply: _Ledger, demand: _Ledger, key: int) -> list[Message]:
    """The R paths that start in one state draw systematically: number r takes point (U + r/R) mod 1 of its weight."""
    groups = _Groups.of(block, block.rows["origin_key"])
    group = np.arange(len(groups.keys)).repeat(groups.sizes)
    first_rank, ranks = demand.stretch(groups.keys)
    rank = (demand.marks[:-1][demand.blocks == index] - first_rank - groups.firsts)[group] + np.arange(len(group))
    start, length = (values[group] for values in supply.stretch(groups.keys))
    share = (uniforms(key, groups.keys)[group] + rank / ranks[group]) % 1
    points = start + np.minimum((share * length).astype(np.int64), length - 1)
    entry = supply.marks.searchsorted(points, "right") - 1
    rows = {"point": points - supply.marks[entry] + supply.within_block[entry], "path": groups.order}
    order = np.argsort(owners := supply.blocks[entry], kind="stable")
    destinations, firsts = np.unique(owners[order], return_index=True)
    parts = np.split(order, firsts[1:])
    return [Message(index, int(owner), take(rows, part)) for owner, part in zip(destinations, parts, strict=False)]


def _look_up_segments(block: Block, inbox: list[Message], unit: float) -> list[Message]:
    groups, marks = _segment_line(block, unit)
    found = (groups.order[marks.searchsorted(message.rows["point"], "right") - 1] for message in inbox)
    return [
        Message(m.destination, m.source, {"segment": rows, "path": m.rows["path"]})
        for m, rows in zip(inbox, found, strict=True)
    ]


def _send_segments(block: Block, answers: list[Message]) -> list[Message]:
    return [
        Message(m.source, m.destination, take(block.rows, m.rows["segment"]) | {"path": m.rows["path"]})
        for m in answers
    ]


def _attach_segments(paths: Block, template: Block, inbox: list[Message]) -> Block:
    # Dead paths ask for nothing, and get zeros.
    arrived = (
        stack([message.rows for message in inbox]) if inbox else take(template.rows, []) | {"path": np.empty(0, int)}
    )
    path = arrived.pop("path")
    rows = {name: np.zeros((paths.size, *values.shape[1:]), values.dtype) for name, values in arrived.items()}
    for name, values in arrived.items():
        rows[name][path] = values
    inherited = {name: paths.rows[name] for name in ("log_weight", "log_poisson") if name in paths.rows}
    return Block(paths.first, paths.size, rows | inherited)


def count_lineages(block: Block, answers: list[Message] | None, reports: int) -> Ints:
    """At each report time: the distinct particles in use here, and the first and last of them (-1 if none)."""
    used = np.zeros(block.size, bool) if answers is not None else block.rows["log_weight"] > -np.inf
    for message in answers or ():
        used[message.rows["segment"]] = True
    counts = np.array([[used.sum()], [-1], [-1]]).repeat(reports, axis=1)
    if "lineage" in block.rows and used.any():
        # Resampling keeps the particles in order, so copies are neighbours.
        lineage = block.rows["lineage"][used]
        counts[:, : lineage.shape[1]] = 1 + (lineage[1:] != lineage[:-1]).sum(axis=0), lineage[0], lineage[-1]
    return counts


def add_lineages(parts: list[Ints]) -> Ints:
    total, previous = np.zeros(parts[0].shape[1], np.int64), np.full(parts[0].shape[1], -1)
    for count, first, last in parts:
        total += count - ((first >= 0) & (first == previous))
        previous = np.where(last >= 0, last, previous)
    return total
