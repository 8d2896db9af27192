"""Statistical comparisons with exact answers, with tolerances from the standard error over trials."""

import numpy as np
import xarray as xr
from scipy import stats

# The chance that a correct sampler fails one call, were its errors normal.
FALSE_ALARM = 1e-4


def assert_within_error(samples, expected, what, dim="trial"):
    """Each mean over trials is within Student's limit of its exact value, allowing for how many are compared."""
    errors = samples - expected
    mean, count = errors.mean(dim, skipna=False), errors.sizes[dim]
    limit = stats.t.isf(FALSE_ALARM / 2 / mean.size, count - 1) * errors.std(dim, ddof=1) / np.sqrt(count) + 1e-8
    assert (abs(mean) <= limit).all(), f"{what}: off by {float((abs(mean) / limit).max()):.2f} times the tolerance"


def assert_unbiased(run, exact):
    """The likelihood, and the moments and likelier probabilities weighted by it, are unbiased at any particle count."""
    assert_within_error(np.exp(run.log_likelihood - exact.log_likelihood), 1, "likelihood")
    total = np.exp(run.log_weight).mean("particle")
    ratio = total / total.mean("trial")
    assert_within_error((run.smc.mean() - exact.smc.mean()).fillna(0) * ratio, 0, "means")
    chances = exact.smc.pmf()
    estimates = run.smc.pmf(counts=chances["count"].values)
    assert_within_error((estimates - chances).where(chances > 0.05).fillna(0) * ratio, 0, "probabilities")


def assert_same(first, second):
    xr.testing.assert_identical(first.compute(), second.compute())
