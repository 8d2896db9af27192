"""Compute Dask arrays together, and hand each chunk to this process as soon as it is ready."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rnxr.io.progress import progress_bar

Writer = Callable[[Any, Any], None]


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, if any. Asking must not start one, or import it."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None) if "distributed" in sys.modules else None
    return owner if hasattr(owner, "scheduler_info") else None


class _Target:
    def __init__(self, write: Writer, done: Callable[[], Any]) -> None:
        self.write, self.done = write, done

    def __setitem__(self, region: Any, values: Any) -> None:
        self.write(region, np.asarray(values))
        self.done()


def stream_chunks(arrays: Sequence[Any], writers: Sequence[Writer], description: str, progress: bool | None) -> None:
    """Call `writers[k](region, values)` for each chunk of `arrays[k]`, computing shared work once."""
    import dask
    import dask.array as da

    with progress_bar(sum(array.npartitions for array in arrays), description, "chunk", progress) as bar:
        targets = [_Target(write, bar.update) for write in writers]
        if client := active_client():
            _fetch(client, arrays, targets)
        else:
            # Other processes could not reach the open file.
            local = "threads" if dask.config.get("scheduler", None) in ("processes", "multiprocessing") else None
            with dask.config.set({"tokenize.ensure-deterministic": False}):
                da.store(list(arrays), targets, lock=False, scheduler=local)  # type: ignore[arg-type]


def _fetch(client: Any, arrays: Sequence[Any], targets: Sequence[_Target]) -> None:
    from dask.array.core import slices_from_chunks
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph
    from distributed import as_completed

    places: dict[Any, list[tuple[_Target, Any]]] = {}
    for array, target in zip(arrays, targets, strict=True):
        for key, region in zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True):
            places.setdefault(key, []).append((target, region))
    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays)).cull(set(places))
    futures = client.get(graph, list(places), sync=False)
    try:
        for future in as_completed(futures):
            values = future.result()
            for target, region in places[future.key]:
                target[region] = values
            future.release()
    finally:
        for future in futures:
            future.release()


def compute_with_bar(dataset: Any, description: str, progress: bool | None) -> Any:
    """Compute a Dataset's lazy variables on the active scheduler, showing how many chunks are done."""
    lazy = {name: variable for name, variable in dataset.data_vars.items() if variable.chunks}
    arrays = {name: np.empty(variable.shape, variable.dtype) for name, variable in lazy.items()}
    stream_chunks(
        [v.data for v in lazy.values()], [array.__setitem__ for array in arrays.values()], description, progress
    )
    return dataset.assign({name: variable.copy(data=arrays[name]) for name, variable in lazy.items()})
