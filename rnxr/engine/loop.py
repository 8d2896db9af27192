"""The filter loop: one trial across all its spans, for every method and every executor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rnxr.engine import outputs, smoothing, steps
from rnxr.engine.executors import Each, Executor
from rnxr.engine.job import Job
from rnxr.engine.resampling import resample
from rnxr.engine.tally import survey_block, take_census
from rnxr.methods.base import Plan

# Below this size, a block's bookkeeping takes less time than handing it to another thread.
_WORTH_A_THREAD = 8192


@dataclass
class Trial:
    """A trial's outputs, or references to them: its variables that have no particle dimension, and for each span
    in the result a piece per block."""

    summary: Any
    pieces: list[list[Any]]


def run_trial(
    executor: Executor, job: Job, shared: Any, trial: int, sizes: list[int], blocks: list[Any] | None = None
) -> Trial:
    """Filter `job`, which steps receive as `shared`, in blocks of these sizes, from `blocks` if it is continued."""
    return _Loop(executor, job, shared, trial, sizes).run(blocks)


class _Loop:
    def __init__(self, executor: Executor, job: Job, shared: Any, trial: int, sizes: list[int]) -> None:
        self.executor, self.job, self.shared, self.trial, self.sizes = executor, job, shared, trial, sizes
        self.bounds = np.cumsum([0, *sizes])
        self.heavy = sizes[0] >= _WORTH_A_THREAD
        self.history: dict[int, tuple[list[Any], Any]] = {}
        self.pieces: dict[int, list[Any]] = {}
        self.lineages: dict[int, Any] = {}

    def map(self, step: Any, *args: Any) -> list[Any]:
        return self.executor.map(step, *args, heavy=self.heavy)

    def run(self, blocks: list[Any] | None) -> Trial:
        executor, job, shared = self.executor, self.job, self.shared
        weights = None
        if blocks is None:
            blocks = self.map(
                steps.initial_block, shared, self.trial, Each(self.bounds[:-1].tolist()), Each(self.sizes)
            )
        else:
            weights = executor.call(steps.weigh, self.map(steps.tally_span, shared, Each(blocks)))
        opening, descriptions = weights, []
        for index, span in enumerate(job.problem.spans):
            if span.forecast or not (span.length or span.snapshot):
                # A forecast, or an event by itself, keeps the weights, so no block waits for another.
                stage = steps.Stage(self.trial, index, 0)
                blocks = executor.map(
                    steps.advance_block, shared, stage, Plan(), Each(blocks), None, [], heavy=True, crosses=self.sizes
                )
            else:
                blocks, plan, stages = self.cross(index, blocks)
                before, weights = weights, executor.call(steps.weigh, self.map(steps.tally_span, shared, Each(blocks)))
                if span.snapshot:
                    descriptions.append(executor.call(steps.describe_span, plan, before, stages, weights))
            self.report(index, blocks, weights)
        lineages = [self.lineages[index] for index in sorted(self.lineages)]
        summary = executor.call(outputs.summarise_trial, shared, opening, descriptions, lineages)
        pieces = [self.pieces[index] for index in sorted(self.pieces)]
        if job.keeps_paths:
            pieces = [self.map(outputs.assemble_paths, shared, Each([list(own) for own in zip(*pieces, strict=True)]))]
        return Trial(summary, pieces)

    def cross(self, index: int, blocks: list[Any]) -> tuple[list[Any], Any, list[Any]]:
        executor, shared = self.executor, self.shared
        census = executor.call(take_census, self.map(survey_block, Each(blocks), self.job.particles))
        plan = executor.call(steps.plan_span, shared, index, census)
        stages, count = [], self.job.stages(self.job.problem.spans[index])
        for number in range(count):
            stage = steps.Stage(self.trial, index, number)
            blocks = self.map(steps.prepare_block, shared, stage, plan, census, Each(blocks))
            stages.append(executor.call(steps.weigh, self.map(steps.tally_stage, shared, stage, plan, Each(blocks))))
            draw = executor.call(steps.decide_resampling, shared, stage, plan, stages[-1])
            inboxes = resample(executor, blocks, draw, self.bounds, self.heavy)
            blocks = executor.map(
                steps.advance_block,
                shared,
                stage,
                plan,
                Each(blocks),
                stages[-1],
                Each(inboxes),
                heavy=True,
                crosses=self.sizes if number == count - 1 else (),
            )
        return blocks, plan, stages

    def report(self, horizon: int, blocks: list[Any], weights: Any) -> None:
        """Put into the result every span that is conditioned up to this one, joining paths backward to reach it."""
        executor, spans = self.executor, self.job.problem.spans
        if horizon + 1 in self.job.joined:
            weights = weights or executor.call(steps.weigh, self.map(steps.tally_span, self.shared, Each(blocks)))
            self.history[horizon] = blocks, executor.call(steps.unit_of, weights)
        wanted = self.job.wanted.get(horizon)
        if not wanted:
            return
        paths, sources, answers = blocks, blocks, [None] * len(blocks)
        for index in range(horizon, wanted[0] - 1, -1):
            if index < horizon:
                # Later horizons reach back no further than the span after this one's last.
                sources, unit = self.history[index] if index > wanted[-1] else self.history.pop(index)
                key = self.job.key(self.trial, spans[index], "join", spans[horizon].label)
                paths, answers = smoothing.join_backward(executor, paths, sources, unit, key)
            if index in wanted:
                self.pieces[index] = self.map(outputs.report_block, self.shared, index, Each(paths))
                counts = self.map(smoothing.count_lineages, Each(sources), Each(answers), len(spans[index].reports))
                self.lineages[index] = executor.call(smoothing.add_lineages, counts)
