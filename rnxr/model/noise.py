"""Observation noise: the distribution of a measured value, given the counts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from rnxr.model.errors import InvalidValue
from rnxr.model.expressions import Expr, evaluate
from rnxr.model.syntax import parse, to_text


class Noise:
    """The arguments are expressions in species and parameters; subclasses compute with their values."""

    _counts: ClassVar[bool] = True

    def __init__(self, **arguments: Expr) -> None:
        kind = type(self).__name__
        self._arguments = {name: parse(value, f"the {name} of a {kind}") for name, value in arguments.items()}

    def __repr__(self) -> str:
        (_, first), *rest = ((name, to_text(value)) for name, value in self._arguments.items())
        return f"{type(self).__name__}({', '.join([first, *(f'{name}={text}' for name, text in rest)])})"

    def _values(self, environment: Mapping[str, Any]) -> list[Any]:
        return [np.asarray(evaluate(value, environment), dtype=float) for value in self._arguments.values()]

    def _checked(self, environment: Mapping[str, Any], column: str) -> list[Any]:
        values = self._values(environment)
        for name, value, (valid, rule) in zip(self._arguments, values, self._ranges(*values), strict=True):
            if not (valid := valid & np.isfinite(value)).all():
                raise InvalidValue(
                    f"In column {column!r}, observed as {self}, {name} is {value[~valid].flat[0]:g}; it must be {rule}."
                )
        return values

    def _ranges(self, *values: Any) -> list[tuple[Any, str]]:
        raise NotImplementedError

    def _log_density(self, observed: float, *values: Any) -> Any:
        raise NotImplementedError

    def _mean(self, *values: Any) -> Any:
        return values[0]

    def _variance_near(self, observed: float, *values: Any) -> Any:
        """The variance when the mean is close to `observed`, for the linear-noise guide."""
        raise NotImplementedError

    def _draw(self, generator: np.random.Generator, *values: Any) -> Any:
        raise NotImplementedError


class Gaussian(Noise):
    """A column measured with normal errors.

    Parameters
    ----------
    mean, sd : str or float
        Expressions in species and parameters.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.Gaussian("X", sd=10)
    Gaussian(X, sd=10)
    """

    _counts = False

    def __init__(self, mean: Expr, sd: Expr) -> None:
        super().__init__(mean=mean, sd=sd)

    def _ranges(self, mean: Any, sd: Any) -> list[tuple[Any, str]]:
        return [(True, "finite"), (sd > 0, "positive")]

    def _log_density(self, observed: float, mean: Any, sd: Any) -> Any:
        return -0.5 * ((observed - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))

    def _variance_near(self, observed: float, mean: Any, sd: Any) -> Any:
        return sd**2

    def _draw(self, generator: np.random.Generator, mean: Any, sd: Any) -> Any:
        return generator.normal(mean, sd)


class Poisson(Noise):
    """A column of Poisson counts.

    Parameters
    ----------
    mean : str
        An expression in species and parameters.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.Poisson("rho * I")
    Poisson(rho * I)
    """

    def __init__(self, mean: Expr) -> None:
        super().__init__(mean=mean)

    def _ranges(self, mean: Any) -> list[tuple[Any, str]]:
        return [(mean >= 0, "finite and not negative")]

    def _log_density(self, observed: float, mean: Any) -> Any:
        from scipy.special import xlogy

        return xlogy(observed, mean) - mean - math.lgamma(observed + 1)

    def _variance_near(self, observed: float, mean: Any) -> Any:
        return observed + 0.5

    def _draw(self, generator: np.random.Generator, mean: Any) -> Any:
        return generator.poisson(mean)


class Binomial(Noise):
    """A column that counts each of `n` individuals with probability `p`.

    Parameters
    ----------
    n, p : str or float
        Expressions in species and parameters.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.Binomial("M", p="eta")
    Binomial(M, p=eta)
    """

    def __init__(self, n: Expr, p: Expr) -> None:
        super().__init__(n=n, p=p)

    def _ranges(self, n: Any, p: Any) -> list[tuple[Any, str]]:
        return [((n >= 0) & (n == np.rint(n)), "a count"), ((p >= 0) & (p <= 1), "between 0 and 1")]

    def _log_density(self, observed: float, n: Any, p: Any) -> Any:
        from scipy.special import gammaln, xlog1py, xlogy

        missed = np.maximum(n - observed, 0)
        ways = gammaln(n + 1) - gammaln(missed + 1) - math.lgamma(observed + 1)
        return np.where(n >= observed, ways + xlogy(observed, p) + xlog1py(missed, -p), -np.inf)

    def _mean(self, n: Any, p: Any) -> Any:
        return n * p

    def _variance_near(self, observed: float, n: Any, p: Any) -> Any:
        return (observed + 0.5) * (1 - p)

    def _draw(self, generator: np.random.Generator, n: Any, p: Any) -> Any:
        return generator.binomial(n.astype(np.int64), p)


class NegativeBinomial(Noise):
    """A column of overdispersed counts, with variance mean + mean^2 / size.

    Parameters
    ----------
    mean, size : str or float
        Expressions in species and parameters, as ``mu`` and ``size`` in R's ``dnbinom``.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.NegativeBinomial("I", size=5)
    NegativeBinomial(I, size=5)
    """

    def __init__(self, mean: Expr, size: Expr) -> None:
        super().__init__(mean=mean, size=size)

    def _ranges(self, mean: Any, size: Any) -> list[tuple[Any, str]]:
        return [(mean >= 0, "finite and not negative"), (size > 0, "positive")]

    def _log_density(self, observed: float, mean: Any, size: Any) -> Any:
        from scipy.special import betaln, xlogy

        ways = -betaln(size, observed + 1) - np.log(size + observed)
        return ways - size * np.log1p(mean / size) + xlogy(observed, mean / (mean + size))

    def _variance_near(self, observed: float, mean: Any, size: Any) -> Any:
        return observed + 0.5 + observed**2 / size

    def _draw(self, generator: np.random.Generator, mean: Any, size: Any) -> Any:
        return generator.negative_binomial(size, size / (size + mean))


NOISES: dict[str, type[Noise]] = {kind.__name__: kind for kind in (Gaussian, Poisson, Binomial, NegativeBinomial)}
