"""Weighted statistics in one pass over the particles, so that lazy data stream through chunk by chunk."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from rnxr.model.arrays import Floats

Ensemble = tuple[xr.DataArray, xr.DataArray]


def _reduce(
    partial: Callable[..., Any],
    finish: Callable[..., Floats],
    ensembles: list[Ensemble],
    output: xr.DataArray | None = None,
) -> xr.DataArray:
    """Apply `partial` to each chunk of each ensemble's values and log-weights, and `finish` to what they give.

    Both see particles, or their chunks, along the last axis. `finish` replaces that by the dimension of `output`.
    """
    extra = {} if output is None else {"output": output.size}

    def apply(*arrays: Any) -> Any:
        pairs = list(zip(arrays[::2], arrays[1::2], strict=True))
        if all(isinstance(array, np.ndarray) for array in arrays):
            return finish(*(partial(*pair) for pair in pairs))
        import dask.array as da

        outer, tables = tuple(f"axis{k}" for k in range(max(array.ndim for array in arrays) - 1)), []
        for k, pair in enumerate(pairs):
            axes = (*outer, f"particle{k}")
            values, log_weight = (da.asarray(array, chunks=-1)[(None,) * (len(axes) - array.ndim)] for array in pair)
            meta = np.empty((0,) * len(axes), object)
            tables += [
                da.blockwise(partial, axes, values, axes, log_weight, axes, adjust_chunks={axes[-1]: 1}, meta=meta),
                axes,
            ]
        meta = np.empty((0,) * (len(outer) + len(extra)))
        return da.blockwise(finish, (*outer, *extra), *tables, new_axes=extra, concatenate=True, meta=meta)

    dims = [f"particle{k}" for k in range(len(ensembles)) for _ in range(2)]
    inputs = [array.rename(particle=dim) for array, dim in zip(itertools.chain(*ensembles), dims, strict=True)]
    result = xr.apply_ufunc(
        apply, *inputs, input_core_dims=[[dim] for dim in dims],
        output_core_dims=[[] if output is None else output.dims], dask="allowed", keep_attrs=False,
    )  # fmt: skip
    return result if output is None else result.assign_coords({output.name: output})


def _scaled(log_weight: Floats) -> tuple[Floats, Floats]:
    """Weights relative to the largest along the last axis, and its log."""
    log_weight = np.ascontiguousarray(log_weight)
    peak = log_weight.max(axis=-1, keepdims=True)
    return np.exp(log_weight - np.where(peak > -np.inf, peak, 0)), peak


_MOMENTS = np.dtype([(name, float) for name in ("peak", "total", "squares", "mean", "scatter")])


def _sum_moments(values: NDArray[Any], log_weight: Floats) -> NDArray[Any]:
    weights, peak = _scaled(log_weight)
    values = np.where(weights > 0, np.ascontiguousarray(values), 0.0)
    sums = np.empty((*values.shape[:-1], 1), _MOMENTS)
    total = weights.sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        sums["mean"] = (weights * values).sum(axis=-1, keepdims=True) / np.maximum(total, 1)
        sums["scatter"] = (weights * (values - sums["mean"]) ** 2).sum(axis=-1, keepdims=True)
    sums["peak"], sums["total"], sums["squares"] = peak, total, (weights * weights).sum(axis=-1, keepdims=True)
    return sums


def _finish_moment(sums: NDArray[Any], statistic: str) -> Floats:
    scale = _scaled(sums["peak"])[0]
    shares = scale * sums["total"]
    with np.errstate(invalid="ignore"):
        total = shares.sum(axis=-1)
        if statistic == "ess":
            return total**2 / (scale**2 * sums["squares"]).sum(axis=-1)
        mean = (shares * sums["mean"]).sum(axis=-1) / total
        if statistic == "mean":
            return mean
        return np.sqrt((scale * sums["scatter"] + shares * (sums["mean"] - mean[..., None]) ** 2).sum(axis=-1) / total)


def moment(statistic: str, values: xr.DataArray, log_weight: xr.DataArray) -> xr.DataArray:
    """The weighted "mean" or "std" of the values, or the weights' "ess". NaN where no particle has weight."""
    return _reduce(_sum_moments, functools.partial(_finish_moment, statistic=statistic), [(values, log_weight)])


@dataclass
class Histogram:
    """Distinct values and their weights, which are relative to exp(`peak`)."""

    values: NDArray[Any]
    weights: Floats
    peak: float

    @classmethod
    def of(cls, values: NDArray[Any], weights: Floats, peak: float) -> "Histogram":
        alive = weights > 0
        codes, distinct = pd.factorize(values[alive], use_na_sentinel=False)
        return cls(distinct, np.bincount(codes, weights[alive]).astype(float), peak)

    @classmethod
    def merge(cls, parts: NDArray[Any]) -> "Histogram":
        """The whole distribution, sorted and normalised."""
        scales = _scaled(np.array([part.peak for part in parts]))[0]
        weights = np.concatenate([part.weights * scale for part, scale in zip(parts, scales, strict=True)])
        merged = cls.of(np.concatenate([part.values for part in parts]), weights, 0.0)
        order = np.argsort(merged.values)
        return cls(merged.values[order], merged.weights[order] / merged.weights.sum(), 0.0)

    def quantiles(self, levels: Floats) -> Floats:
        index = np.cumsum(self.weights).searchsorted(levels - 1e-12)
        return self.values[np.minimum(index, len(self.values) - 1)]

    def chances(self, values: NDArray[Any]) -> Floats:
        index = np.minimum(self.values.searchsorted(values), len(self.values) - 1)
        return np.where(self.values[index] == values, self.weights[index], 0.0)

    def distance(self, other: "Histogram") -> float:
        """The sum of absolute differences, from 0 to 2."""
        return max(0.0, 2 * (1 - float(np.minimum(self.weights, other.chances(self.values)).sum())))


def _tabulate(values: NDArray[Any], log_weight: Floats) -> NDArray[Any]:
    values, weights, peak = np.broadcast_arrays(values, *_scaled(log_weight))
    tables = np.empty((*values.shape[:-1], 1), object)
    for index in np.ndindex(values.shape[:-1]):
        tables[(*index, 0)] = Histogram.of(values[index], weights[index], peak[index][0])
    return tables


def _finish_histograms(*tables: NDArray[Any], statistic: Callable[..., Any], shape: tuple[int, ...]) -> Floats:
    outer = np.broadcast_shapes(*(table.shape[:-1] for table in tables))
    result = np.full((*outer, *shape), np.nan)
    merged: list[Any] = [np.empty(table.shape[:-1], object) for table in tables]
    for whole, table in zip(merged, tables, strict=True):
        for index in np.ndindex(whole.shape):
            whole[index] = Histogram.merge(table[index])
    merged = [np.broadcast_to(whole, outer) for whole in merged]
    for index in np.ndindex(outer):
        if all(len(whole[index].values) for whole in merged):
            result[index] = statistic(*(whole[index] for whole in merged))
    return result


def from_histograms(
    statistic: Callable[..., Any], ensembles: list[Ensemble], output: xr.DataArray | None = None
) -> xr.DataArray:
    """Apply `statistic` to the `Histogram` of each ensemble. It gives a number, or an array like `output`."""
    finish = functools.partial(_finish_histograms, statistic=statistic, shape=() if output is None else output.shape)
    return _reduce(_tabulate, finish, ensembles, output)
