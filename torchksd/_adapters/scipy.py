"""SciPy: frozen distributions, random variables such as `stats.Normal()`, and `gaussian_kde`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from .._support.constraints import CIRCLE, OneOf, UnhandledSupportError
from .adapter import Adapter, NumPyAdapter, box, in_numpy, numpy_seed


class _SciPy(NumPyAdapter):
    library = "SciPy"

    def log_values(self, rows: np.ndarray) -> Any:
        return self.model.logpdf(rows)

    def draw(self, n: int, context: Tensor | None) -> Any:
        return np.reshape(self.rvs(n, np.random.default_rng(numpy_seed())), (n, -1))

    def rvs(self, n: int, source: np.random.Generator) -> Any:
        return self.model.rvs(size=n, random_state=source)

    def dim(self) -> int | None:
        return int(self.model.dim)


class Univariate(_SciPy):
    """One column, or with vectors as parameters, independent columns."""

    def name(self) -> str:
        return str(self.model.dist.name if hasattr(self.model, "dist") else super().name())

    def is_discrete(self) -> bool:
        return not hasattr(self.model.dist, "pdf")

    def log_values(self, rows: np.ndarray) -> Any:
        return self.model.logpmf(rows) if self.is_discrete() else self.model.logpdf(rows)

    def rvs(self, n: int, source: np.random.Generator) -> Any:
        return self.model.rvs(size=(n, *self.shape()), random_state=source)

    def shape(self) -> tuple[int, ...]:
        """Of its parameters, leaving out an axis that is part of one, as in `poisson_binom`."""
        return np.broadcast(*self.model.support()).shape

    def dim(self) -> int:
        return math.prod(self.shape())

    def support(self) -> Constraint | None:
        if self.name() == "vonmises":  # which says that it lives on the whole line
            return CIRCLE
        listed = getattr(getattr(self.model, "dist", None), "xk", None)  # of rv_discrete(values=)
        if listed is not None and (listed % 1).any():
            return OneOf(torch.from_numpy(listed - listed.min() + np.min(self.model.support()[0])))
        ends = [np.broadcast_to(end, self.shape()).ravel() for end in self.model.support()]
        bounds = torch.from_numpy(np.array(ends, dtype=np.float64))
        if bounds.isnan().any():
            raise ValueError(
                "The SciPy distribution's parameters are not valid; see its support()."
            )
        return box(bounds, discrete=self.is_discrete())


class _RandomVariable(Univariate):
    def is_discrete(self) -> bool:
        return any(cls.__name__ == "DiscreteDistribution" for cls in type(self.model).__mro__)

    def rvs(self, n: int, source: np.random.Generator) -> Any:
        return self.model.sample(n, rng=source)


class _Dirichlet(_SciPy):
    def log_values(self, rows: np.ndarray) -> Any:
        # It takes one point a column, and raises unless each sums to 1 in float64.
        inside = (rows > 0).all(1) & (np.abs(rows.sum(1) - 1) < 1e-4)
        parts = np.where(inside[:, None], rows, 1.0)
        values = self.model.logpdf((parts / parts.sum(1, keepdims=True)).T)
        return np.where(inside, values, -np.inf)

    def dim(self) -> int:
        return len(self.model.alpha)

    def support(self) -> Constraint:
        return constraints.simplex


class _KernelDensity(_SciPy):
    def log_values(self, rows: np.ndarray) -> Any:
        return self.model.logpdf(rows.T)

    def rvs(self, n: int, source: np.random.Generator) -> Any:
        return self.model.resample(n, seed=source).T

    def dim(self) -> int:
        return int(self.model.d)


class _OtherMultivariate(_SciPy):
    """The multinomial, the Wishart and the like, whose densities each take rows differently."""

    only_draws = True

    def dim(self) -> None:
        return None

    def support(self) -> None:
        return None


class Law(Distribution):
    """A univariate SciPy distribution that a model has built from a context."""

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(self, frozen: Univariate) -> None:
        super().__init__(torch.Size(frozen.shape()), validate_args=False)
        self.frozen = frozen

    @property
    def support(self) -> Constraint:
        if not self.frozen.is_discrete():
            raise UnhandledSupportError("SciPy computes the model in NumPy, without a gradient.")
        ends = (torch.from_numpy(np.array(end, np.float64)) for end in self.frozen.model.support())
        return constraints.integer_interval(*ends)

    def log_prob(self, value: Tensor) -> Tensor:
        return in_numpy(self.frozen.log_values, value)

    def cdf(self, value: Tensor) -> Tensor:
        return in_numpy(self.frozen.model.cdf, value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = self.frozen.rvs(math.prod(sample_shape), np.random.default_rng(numpy_seed()))
        return torch.from_numpy(np.array(draws, np.float64)).view(*sample_shape, *self.batch_shape)


_CLASSES = {
    "rv_frozen": Univariate,
    "_ProbabilityDistribution": _RandomVariable,
    "multivariate_normal_frozen": _SciPy,
    "multivariate_t_frozen": _SciPy,
    "dirichlet_frozen": _Dirichlet,
    "gaussian_kde": _KernelDensity,
    "multi_rv_frozen": _OtherMultivariate,
}


def adapter(name: str, model: Any) -> Adapter | None:
    if name in ("rv_histogram", "rv_sample"):  # these have no parameters to freeze
        return Univariate(model())
    if name in ("rv_generic", "multi_rv_generic"):
        raise TypeError(
            "This SciPy distribution has no parameters yet. Freeze it, as in stats.gamma(2.0, "
            "scale=3.0). To have them fitted, use torchksd.families.DistributionFamily."
        )
    return _CLASSES[name](model) if name in _CLASSES else None
