"""pomegranate: its distributions, their mixtures, and independent components.

Each is rebuilt in `torch.distributions` from its parameters. In pomegranate 1.1, a call updates
the model's sufficient statistics, several samplers take a variance for a standard deviation, and
`LogNormal.log_probability` leaves out the Jacobian.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributions as D
from torch import Tensor
from torch.distributions.constraints import Constraint

from .adapter import Adapter, bounds_of, box


def _normal(model: Any) -> D.Distribution:
    if model.covariance_type == "full":
        return D.MultivariateNormal(model.means, model.covs)
    return D.Independent(D.Normal(model.means, model.covs.sqrt()), 1)


def _variances(model: Any) -> Tensor:
    covs: Tensor = model.covs
    if covs.ndim == 2 and len(covs) > 1:
        raise ValueError(
            f"pomegranate's {model.name} needs covariance_type='diag' to be a density."
        )
    return covs.flatten().expand(model.d)


_LEAVES: dict[str, Callable[[Any], Any]] = {
    "Normal": _normal,
    "LogNormal": lambda m: D.TransformedDistribution(_normal(m), D.ExpTransform()),
    "HalfNormal": lambda m: D.HalfNormal(_variances(m).sqrt()),
    "StudentT": lambda m: D.StudentT(m.dofs.to(m.means), m.means, _variances(m).sqrt()),
    "Gamma": lambda m: D.Gamma(m.shapes, m.rates),
    "Exponential": lambda m: D.Exponential(1 / m.scales),
    "Uniform": lambda m: D.Uniform(m.mins, m.maxs),
    "Poisson": lambda m: D.Poisson(m.lambdas),
    "Bernoulli": lambda m: D.Bernoulli(m.probs),
    "Categorical": lambda m: D.Categorical(m.probs),
}


class _Component(Adapter):
    """Any of pomegranate's distributions."""

    bounds: Tensor  # (2, d)
    discrete: list[bool]  # for each column
    parts: Sequence["_Component"] = ()

    def dim(self) -> int:
        return int(self.model.d)

    def support(self) -> Constraint | None:
        if len(set(self.discrete)) == 1:
            return box(self.bounds, discrete=self.discrete[0])
        pairs = zip(self.bounds.split(1, dim=1), self.discrete, strict=True)
        return D.constraints.cat([box(ends, discrete=flag) for ends, flag in pairs], dim=-1)

    def no_score(self) -> str | None:
        reasons = (part.no_score() for part in self.parts)
        return "it is discrete" if any(self.discrete) else next(filter(None, reasons), None)


class _Leaf(_Component):
    def __init__(self, model: Any, name: str) -> None:
        super().__init__(model)
        self.distribution = _LEAVES[name](model)
        self.bounds = bounds_of(self.distribution.support, self.dim())
        self.discrete = [self.distribution.support.is_discrete] * self.dim()

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        self.refuse_context(context)
        inside = self.distribution.support.check(x).reshape(len(x), -1).all(1)
        # Another component of a mixture may cover the rows that lie outside this one.
        lower, upper = self.bounds.to(x)
        anywhere = (lower + 1).clamp(min=0).minimum(upper).maximum(lower)
        values = self.distribution.log_prob(torch.where(inside[:, None], x, anywhere))
        return torch.where(inside, values.reshape(len(x), -1).sum(1), -torch.inf)

    def draw(self, n: int, context: Tensor | None) -> Any:
        return self.distribution.sample((n,))


class _IndependentColumns(_Component):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.parts = [_part(part) for part in model.distributions]
        self.bounds = torch.cat([part.bounds for part in self.parts], dim=1)
        self.discrete = [flag for part in self.parts for flag in part.discrete]

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        pairs = zip(self.parts, x.split(1, dim=1), strict=True)
        return torch.stack([part.log_density(column, context) for part, column in pairs]).sum(0)

    def draw(self, n: int, context: Tensor | None) -> Tensor:
        return torch.cat([part.draw(n, context) for part in self.parts], dim=1)


class _Mixture(_Component):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.parts = [_part(part) for part in model.distributions]
        lowers, uppers = torch.stack([part.bounds for part in self.parts], dim=1)
        self.bounds = torch.stack([lowers.amin(0), uppers.amax(0)])
        columns = zip(*(part.discrete for part in self.parts), strict=True)
        self.discrete = [all(flags) for flags in columns]

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        values = torch.stack([part.log_density(x, context) for part in self.parts], dim=1)
        return (values + self.model.priors.log()).logsumexp(1)

    def draw(self, n: int, context: Tensor | None) -> Tensor:
        draws = torch.stack([part.draw(n, context) for part in self.parts])
        component = torch.multinomial(self.model.priors, n, replacement=True)
        return draws[component, torch.arange(n, device=component.device)]

    def no_score(self) -> str | None:
        jumps = any(not torch.equal(part.bounds, self.bounds) for part in self.parts)
        return super().no_score() or ("it jumps where a component ends" if jumps else None)


_COMPOUNDS = {"GeneralMixtureModel": _Mixture, "IndependentComponents": _IndependentColumns}


def _defines_density(cls: type) -> bool:
    return "log_probability" in vars(cls) or cls.__module__.startswith("pomegranate.")


def _part(model: Any) -> _Component:
    name = next(cls.__name__ for cls in type(model).__mro__ if _defines_density(cls))
    if name not in (*_LEAVES, *_COMPOUNDS):
        raise TypeError(
            f"pomegranate's {name} is not taken as it is. Wrap it: LogDensity(model, lambda m, x: "
            "m.log_probability(x), support=...), or Sampler(lambda n: model.sample(n))."
        )
    if not model._initialized:
        raise ValueError(f"This {name} has no parameters yet. Call its fit(x) first.")
    return _Leaf(model, name) if name in _LEAVES else _COMPOUNDS[name](model)


def adapter(name: str, model: Any) -> Adapter | None:
    return _part(model) if name == "Distribution" else None
