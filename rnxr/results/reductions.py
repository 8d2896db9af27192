"""Weighted statistics in one pass over the particles, so that lazy data stream through chunk by chunk."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def _by_chunk(partial: Callable[..., Any], values: xr.DataArray, log_weight: xr.DataArray, dtype: Any) -> xr.DataArray:
    """Apply `partial` to each chunk of particles (the last axis), leaving one entry per chunk there."""
    if values.chunks or log_weight.chunks:
        values, log_weight = xr.unify_chunks(values.chunk(values.chunksizes), log_weight.chunk(log_weight.chunksizes))

    def apply(values: Any, log_weight: Any) -> Any:
        if isinstance(values, np.ndarray):
            return partial(values, log_weight)
        import dask.array as da

        values, log_weight = (x[(None,) * (max(values.ndim, log_weight.ndim) - x.ndim)] for x in (values, log_weight))
        axes = tuple(range(values.ndim))
        return da.blockwise(
            partial,
            axes,
            values,
            axes,
            log_weight,
            axes,
            adjust_chunks={axes[-1]: 1},
            meta=np.empty((0,) * len(axes), dtype),
        ).rechunk({-1: -1})

    return xr.apply_ufunc(
        apply,
        values,
        log_weight,
        input_core_dims=[["particle"]] * 2,
        output_core_dims=[["chunk"]],
        dask="allowed",
        keep_attrs=False,
    )


def _scaled(log_weight: Floats) -> tuple[Floats, Floats]:
    """Weights relative to the largest along the last axis, and its log."""
    peak = log_weight.max(axis=-1, keepdims=True)
    return np.exp(log_weight - np.where(peak > -np.inf, peak, 0)), peak


_MOMENTS = np.dtype([(name, float) for name in ("peak", "total", "squares", "mean", "scatter")])


def _sum_moments(values: NDArray[Any], log_weight: Floats) -> NDArray[Any]:
    weights, peak = _scaled(log_weight)
    values = np.where(weights > 0, values, 0.0)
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
    return xr.apply_ufunc(
        _finish_moment, _by_chunk(_sum_moments, values, log_weight, _MOMENTS), kwargs={"statistic": statistic},
        input_core_dims=[["chunk"]], dask="parallelized", output_dtypes=[float],
    )  # fmt: skip


class Histogram(NamedTuple):
    """Distinct values and their weights, which are relative to exp(`peak`)."""

    values: NDArray[Any]
    weights: Floats
    peak: float

    @classmethod
    def of(cls, values: NDArray[Any], weights: Floats, peak: float) -> "Histogram":
        codes, distinct = pd.factorize(values[weights > 0], use_na_sentinel=False)
        return cls(distinct, np.bincount(codes, weights[weights > 0]), peak)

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


def from_histograms(
    statistic: Callable[..., Any],
    ensembles: list[tuple[xr.DataArray, xr.DataArray]],
    output: xr.DataArray | None = None,
) -> xr.DataArray:
    """Apply `statistic` to the `Histogram` of each ensemble of values and log-weights. It gives an array like `output`."""
    shape, dims = (output.shape, list(output.dims)) if output is not None else ((), [])

    def apply(*tables: NDArray[Any]) -> Floats:
        result = np.full((*np.broadcast_shapes(*(table.shape[:-1] for table in tables)), *shape), np.nan)
        outer = result.shape[: result.ndim - len(shape)]
        tables = tuple(np.broadcast_to(table, (*outer, table.shape[-1])) for table in tables)
        for index in np.ndindex(outer):
            histograms = [Histogram.merge(table[index]) for table in tables]
            if all(len(histogram.values) for histogram in histograms):
                result[index] = statistic(*histograms)
        return result

    tables = [_by_chunk(_tabulate, *ensemble, object).rename(chunk=f"chunk{k}") for k, ensemble in enumerate(ensembles)]
    result = xr.apply_ufunc(
        apply, *tables, input_core_dims=[[f"chunk{k}"] for k in range(len(tables))], output_core_dims=[dims],
        dask="parallelized", output_dtypes=[float], dask_gufunc_kwargs={"output_sizes": dict(zip(dims, shape, strict=True))},
    )  # fmt: skip
    return result if output is None else result.assign_coords({output.name: output})
