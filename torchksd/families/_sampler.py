"""The wrapper for a model that has no density."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from .._adapters import Adapter
from ._base import Family
from ._sampling import call_sampler, own_draws
from ._shapes import distribution_draws
from ._wrappers import LogDensity, _density_adapter, _Wrapper, may_build_distribution


class Sampler(_Wrapper):
    """A model that can only be drawn from: a VAE, a diffusion model, a simulator.

    It has no score, so it is for `criticize`, and not for the Stein tests.

    Args:
        module: an object with `sample(n)`, or a function of n. Either returns n independent
            draws, as a tensor, an array or a table, whose columns are matched to the data's by
            name. With a context c of n rows, the call is `sample(n, c)` or `sample(c)`, and it
            returns one draw for each row.
        fn: `fn(module, n)` or `fn(module, n, c)`, to use in place of those.

    Draws from the global streams of torch, NumPy and `random` follow the test's `rng`.

    >>> import torch
    >>> decoder = torch.nn.Linear(2, 5)
    >>> Sampler(decoder, lambda net, n: net(torch.randn(n, 2))).sample(100, rng=0).shape
    torch.Size([100, 5])
    """

    _has_density = False
    _no_score = "a Sampler can only be drawn from"

    def __init__(self, module: Any, fn: Callable[..., Any] | None = None) -> None:
        super().__init__(module, fn)
        if isinstance(getattr(module, "__self__", None), nn.Module):
            self.owner = module.__self__  # so that `vae.generate` runs in eval mode too

    def _can_wrap(self, module: Any) -> bool:
        return callable(module) or hasattr(module, "sample") or _density_adapter(module) is not None

    def _adapter(self) -> Adapter | None:
        return _density_adapter(self._model()) if self.fn is None else None

    def _draw_once(self, n: int, context: Tensor | None) -> Any:
        if self.fn is not None:
            return self._draw_with(self.fn, n, context)
        if self._adapter() is not None:
            return super()._draw_once(n, context)
        model = self._model()
        if isinstance(model, Family):
            return model.sample(n) if context is None else model.sample(n, context=context)
        if isinstance(model, Distribution):
            return LogDensity(model)._draw(n, context)
        if hasattr(model, "sample") or hasattr(model, "rsample"):
            return own_draws(model, n, context)
        if not isinstance(model, nn.Module):
            return call_sampler(model, n, context)
        # A module's forward seldom takes a count, but it may build a Distribution.
        distribution = None
        if may_build_distribution(model):
            distribution = LogDensity(model)._distribution(context)
        if distribution is None:
            raise TypeError(
                f"{type(model).__name__} has no sample(n). Say how to draw from it, as in "
                "Sampler(decoder, lambda net, n: net(torch.randn(n, latent_size)))."
            )
        return distribution_draws(distribution, n, context is not None)
