"""Monte Carlo errors, and which spans not to trust."""

import json
import warnings
from typing import Any, cast

import numpy as np
import xarray as xr

from rnxr.model.errors import UnreliableEstimate
from rnxr.results.statistics import with_dimension

_FEWEST_EFFECTIVE = 20
_HEAVY_TAIL = 0.7
# Among nearly equal weights, a few mild outliers give a large Pareto shape and do no harm.
_HARMLESS_ESF, _EVEN_ESF = 0.5, 0.8
_POOR_FIT_ESF = 0.3
_WIDEST_SPREAD = 1.0
# Among this many effective particles, only a heavy tail makes one trial's ESF fall so far below the others'.
_COLLAPSE, _MANY_EFFECTIVE = 0.2, 200
_REMEDIES = {
    "lna": "Try Guided(guide='cme'), or more particles",
    "cme": "Try more particles, and check that the model and its rates fit this snapshot",
}


def standard_error(values: xr.DataArray) -> xr.DataArray:
    """The standard error of the mean over trials; NaN with fewer than two."""
    count = values.notnull().sum("trial")
    deviations = values - values.sum("trial") / count.where(count > 0)
    return ((deviations**2).sum("trial") / (count * (count - 1)).where(count > 1)) ** 0.5


def pooled_log_likelihood(log_likelihood: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The log of the mean likelihood over trials, which is the unbiased quantity, and its standard error."""
    peak = log_likelihood.max("trial")
    relative = cast(xr.DataArray, np.exp(log_likelihood - peak.where(peak > -np.inf, 0)))
    mean = relative.mean("trial")
    mean = mean.where(mean > 0)
    return (peak + np.log(mean)).fillna(-np.inf), standard_error(relative) / mean


def _judge(time: float, esf: Any, shape: Any, increment: Any, guide: Any, particles: int, method: str) -> str:
    """Advice on one span, from its trials' diagnostics; empty if it looks sound."""
    ran = ~np.isnan(esf)
    if not ran.any():
        return ""
    esf, shape, increment = esf[ran], shape[ran], increment[ran]
    heavy = ((shape > _HEAVY_TAIL) & (esf < _HARMLESS_ESF)) | ((shape > 1) & (esf < _EVEN_ESF))
    if died := int((increment == -np.inf).sum()):
        problem = f"all particles died in {died} of {len(ran)} trial{'s' * (len(ran) > 1)}"
    elif np.median(esf) * particles < _FEWEST_EFFECTIVE and np.median(esf) < _HARMLESS_ESF:
        problem = f"its weights leave {np.median(esf) * particles:.1f} effective particles"
    elif heavy.mean() >= 1 / 3:
        problem = f"its weights have a heavy tail (Pareto k = {np.median(shape[heavy]):.2f}), so errors are understated"
    elif "lna" in guide and np.median(esf) < _POOR_FIT_ESF:
        problem = f"the linear-noise guide fits it poorly (ESF {np.median(esf):.2f}), which tends to hide a heavy tail"
    elif esf.min() < _COLLAPSE * np.median(esf) and np.median(esf) * particles > _MANY_EFFECTIVE:
        problem = f"rare huge weights cut its ESF from {np.median(esf):.2f} to {esf.min():.2g} in one trial"
    elif increment.std() > _WIDEST_SPREAD:
        problem = f"its log-likelihood varies between trials with sd {increment.std():.1f}"
    else:
        return ""
    guided = _REMEDIES["lna" if "lna" in guide else "cme"]
    remedy = guided if method == "Guided" else "Try the default method, Guided(), or more particles"
    return f"The span to the snapshot at time {time:g} is unreliable: {problem}. {remedy}."


def advice(result: xr.Dataset) -> xr.DataArray:
    """What is wrong with each span and what to try, or an empty string."""
    names = ["span_esf", "span_pareto_k", "log_likelihood_increment", "span_guide"]
    spans = with_dimension(result[names], "trial")
    settings = {
        "particles": int(result.attrs.get("particles") or result.sizes["particle"]),
        "method": json.loads(result.attrs.get("method", "{}")).get("name"),
    }
    return xr.apply_ufunc(
        np.vectorize(_judge, [object], excluded=set(settings), signature="(),(n),(n),(n),(n)->()"),
        spans.snapshot, *(spans[name].chunk(trial=-1) if spans[name].chunks else spans[name] for name in names),
        input_core_dims=[[], *[["trial"]] * 4], kwargs=settings, dask="parallelized", output_dtypes=[object],
        keep_attrs=False,
    )  # fmt: skip


def findings(advice: xr.DataArray) -> list[str]:
    """The advice as sentences, each with its series if there are several."""
    advice = with_dimension(advice, "snapshot")
    if "series" not in advice.dims:
        return [text for text in advice.values.ravel() if text]
    return [
        f"Series {own.series.item()!r}: {text}" for own in advice.transpose("series", ...) for text in findings(own)
    ]


def warn_unreliable(advice: xr.DataArray, stacklevel: int) -> None:
    if texts := sorted(findings(advice), key=lambda text: "died" not in text):
        more = [f"{len(texts) - 3} more spans are unreliable; see .smc.report()."] * (len(texts) > 3)
        warnings.warn("\n".join(texts[:3] + more), UnreliableEstimate, stacklevel=stacklevel + 1)
