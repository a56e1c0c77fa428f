"""sbi: density estimators and direct posteriors. x is θ, and the context is the observation."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from .._support.constraints import Box, OneOf, holds, is_discrete, simplified
from .adapter import Adapter

_MOST_PROPOSALS = 10_000  # for one row
_PROPOSALS_AT_ONCE = 20_000


class _SbiEstimator(Adapter):
    """Its tensors have the axes (draws, contexts, *event)."""

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        return self.model.log_prob(x[None], self.condition(context))[0]

    def draw(self, n: int, context: Tensor | None) -> Tensor:
        return self.model.sample(torch.Size([1]), self.condition(context))[0]

    def condition(self, context: Tensor | None) -> Tensor:
        if context is None:
            raise ValueError(
                "sbi's model is conditional. Pass the parameters as x, and the data simulated "
                "from each as context=. For one observation, use posterior.set_default_x(x_o)."
            )
        shape = self.model.condition_shape
        if context[0].numel() != shape.numel():
            raise ValueError(
                f"sbi's model takes observations of shape {tuple(shape)}, but the context's rows "
                f"have shape {tuple(context.shape[1:])}. "
                "Pass the parameters as x, and the data as context=."
            )
        return context.reshape(len(context), *shape)

    def dim(self) -> int | None:
        shape = self.model.input_shape
        return int(shape[0]) if len(shape) == 1 else None

    def support(self) -> Constraint:
        return constraints.real


class _MixedEstimator(_SbiEstimator):
    """Of MNLE and MNPE: real columns, and then labels."""

    def support(self) -> Constraint:
        labels = [OneOf(v) for v in self.model.discrete_net.net.categorical_values_per_var]
        real = constraints.positive if self.model.log_transform_input else constraints.real
        reals = [real] * (self.model.input_shape.numel() - len(labels))
        return constraints.cat([*reals, *labels], dim=-1)


class _DirectPosterior(Adapter):
    """The estimator, cut to the prior's support. The mass that is left depends on the context."""

    normalized = False

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.estimator = _estimator(model.posterior_estimator)

    def log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        values = self.estimator.log_density(x, self.observations(len(x), context))
        return torch.where(self.is_inside(x), values, -torch.inf)

    def draw(self, n: int, context: Tensor | None) -> Tensor:
        observations = self.observations(n, context)
        draws = self.estimator.draw(n, observations).clone()
        assert observations is not None
        proposed = 1
        while len(left := (~self.is_inside(draws)).nonzero()[:, 0]):
            if proposed > _MOST_PROPOSALS:
                raise ValueError(
                    f"For {len(left)} observations, none of {proposed} draws from the posterior "
                    "fell inside the prior's support. Criticize posterior.posterior_estimator to "
                    "see where its mass lies."
                )
            tries = max(1, min(4 * proposed, _PROPOSALS_AT_ONCE // len(left)))
            repeated = observations[left].repeat_interleave(tries, dim=0)
            proposals = self.estimator.draw(len(repeated), repeated)
            first_inside = self.is_inside(proposals).reshape(len(left), tries).byte().argmax(1)
            starts = tries * torch.arange(len(left), device=left.device)
            draws[left] = proposals[starts + first_inside]
            proposed += tries
        return draws

    def observations(self, n: int, context: Tensor | None) -> Tensor | None:
        default = self.model.default_x
        if context is not None or default is None:
            return context
        shape = self.estimator.model.condition_shape
        like = next(self.estimator.model.parameters())
        return default.to(like).reshape(1, *shape).expand(n, *shape)

    def is_inside(self, x: Tensor) -> Tensor:
        """As sbi decides it: by the prior's support, or if it states none, by its density."""
        support = self.prior_support()
        if support is not None:
            return holds(support, x)
        return self.model.prior.log_prob(x).reshape(len(x), -1).isfinite().all(1)

    def prior_support(self) -> Constraint | None:
        try:
            support = self.model.prior.support
        except (NotImplementedError, AttributeError):
            return None
        return None if support is None else simplified(support)

    def dim(self) -> int | None:
        return self.estimator.dim()

    def support(self) -> Constraint:
        own, prior = self.estimator.support(), self.prior_support()
        return own if is_discrete(own) or prior is None or is_discrete(prior) else prior

    def no_score(self) -> str | None:
        is_box = isinstance(self.prior_support(), Box)
        return None if is_box else "it ends where its prior does, and that is not a box"

    def networks(self) -> list[nn.Module]:
        return [self.estimator.model]


def _estimator(network: Any) -> _SbiEstimator:
    return _MixedEstimator(network) if hasattr(network, "discrete_net") else _SbiEstimator(network)


def adapter(name: str, model: Any) -> Adapter | None:
    if name == "ConditionalDensityEstimator":
        return _estimator(model)
    if name == "DirectPosterior":
        return _DirectPosterior(model)
    if name == "NeuralPosterior":
        raise TypeError(
            f"Of sbi's posteriors, only the direct ones are taken as they are; got "
            f"{type(model).__name__}. Pass torchksd.criticize its draws: Sampler(lambda n, x: "
            "posterior.sample_batched((1,), x)[0])."
        )
    return None
