"""The base class of all families."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from .._base import Rng, State, device_of, draw_seed, gradient, plain_autograd, seeded, tracked
from ._shapes import one_per_row


class Family(nn.Module):
    """A set of densities p_θ on ℝᵈ, where θ is the parameters that require grad.

    A subclass defines `log_prob(x)`, which must be normalised, or `score(x)` = ∇ₓ log p_θ(x), or
    both. It may define `sample(n)`, and set `dim` and `support`. For a conditional family, each
    method also takes `context`. These methods may be overridden on a built-in family too. To use
    a model that you already have, wrap it in `LogDensity`, `Energy` or `Score`.

    >>> class Logistic(Family):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.loc = nn.Parameter(torch.zeros(()))
    ...     def log_prob(self, x):
    ...         z = x[:, 0] - self.loc
    ...         return -z - 2 * nn.functional.softplus(-z)
    >>> Logistic().score(torch.tensor([[0.0], [40.0]])).tolist()
    [[0.0], [-1.0]]
    """

    dim: int | None = None
    support: Any = None

    # What a built-in family says of itself. `traits_of` allows for a subclass's overrides.
    _normalized = False
    _has_density = True  # up to a constant
    _conditional = False
    _exact_derivatives = False  # known to be smooth, so no finite-difference check is needed
    _no_score: str | None = None  # why it has no gradient in x
    _closed_form: tuple[str, set[str]] | None = None  # its name, and the parameters that it fits
    _fitted_by_default = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if depth(cls, "log_prob") < min(depth(cls, "score"), depth(cls, "_log_density")):
            # An inherited score would be that of another density.
            cls.score = score_of_log_prob  # type: ignore[method-assign]

    def score(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """∇ₓ log p_θ(x), in the shape of x: (n, d)."""
        return _gradient_in_x(lambda rows: self._log_density(rows, context), x)

    def log_prob(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """log p_θ(x), of shape (n,), for a normalised family."""
        if not self._normalized:
            raise NotImplementedError(f"{type(self).__name__} is not normalised: no log_prob.")
        return self._log_density(x, context)

    @torch.no_grad()
    def sample(
        self, n: int | Sequence[int], *, rng: Rng = None, context: Tensor | None = None
    ) -> Tensor:
        """n draws, of shape (n, d); with a context, one for each of its n rows."""
        shape = tuple(n) if isinstance(n, Sequence) else (n,)
        with nullcontext() if rng is None else seeded(draw_seed(rng), device_of(self)):
            draws = self._draw(torch.Size(shape).numel(), context)
        return draws.reshape(shape + draws.shape[1:]).detach()

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        """log p_θ(x) up to a constant, of shape (n,)."""
        if type(self).log_prob is Family.log_prob:
            raise NotImplementedError(f"{type(self).__name__} has no density.")
        return own_log_prob(self, x, context)

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        """n draws from torch's global stream, differentiable in θ where that is possible."""
        raise NotImplementedError(f"{type(self).__name__} cannot sample.")

    def _draw_as_given(self, n: int, context: Tensor | None) -> Any:
        """The same, or the table that the user's sampler returns."""
        return self._draw(n, context)

    def _sampler_ignores_parameters(self) -> bool:
        """Whether a copy with other parameters would still give the original's draws."""
        return False

    def _column_names(self) -> tuple[str, ...] | None:
        """What the model itself calls its columns."""
        return None

    def _distribution(self, context: Tensor | None) -> Distribution | None:
        """The `Distribution` behind the family, if there is one; it tells the support."""
        return None

    def _named_values(self) -> State:
        """The parameters, in the user's own terms."""
        return dict(self.named_parameters())

    def _as_parameters(self, values: State) -> State:
        """The inverse of `_named_values`, for values with a leading batch axis."""
        names = {name.removeprefix("module."): name for name, _ in self.named_parameters()}
        return {names.get(name, name): value for name, value in values.items()}

    def _numbers_per_row(self, dim: int) -> int:
        """A guess at the working memory of `score`, where it cannot be measured."""
        return 8 * (dim + math.isqrt(sum(p.numel() for p in self.parameters())))

    def _count_free(self) -> int:
        return sum(p.numel() for p in self.parameters() if p.requires_grad)

    def _fewest_rows(self) -> int:
        return 1

    def _fits_full_covariance(self) -> bool:
        return False


def depth(cls: type, method: str) -> int:
    """How many classes up from `cls` a method is defined."""
    return next(index for index, base in enumerate(cls.__mro__) if method in vars(base))


def own_log_prob(family: Family, x: Tensor, context: Tensor | None) -> Tensor:
    """A subclass's `log_prob`, which need not take a context, as one value a row."""
    return one_per_row(family.log_prob(x) if context is None else family.log_prob(x, context), x)


def score_of_log_prob(self: Family, x: Tensor, context: Tensor | None = None) -> Tensor:
    """∇ₓ log_prob(x), in the shape of x: (n, d)."""
    return _gradient_in_x(lambda rows: own_log_prob(self, rows, context), x)


def _gradient_in_x(log_density: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    differentiable = torch.is_grad_enabled()
    with plain_autograd():
        x = x if x.requires_grad else tracked(x.clone())
        return gradient(log_density(x), x, create_graph=differentiable)


def as_parameter_value(value: Any, name: str) -> Tensor:
    """A float64 copy of a number, list, array or tensor."""
    if isinstance(value, Tensor):
        tensor = value.detach().double().clone()
    else:
        value = value.tolist() if hasattr(value, "tolist") else value
        tensor = torch.tensor(value, dtype=torch.float64, device="cpu")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite; got {value!r}.")
    return tensor


def zeros(*shape: int) -> Tensor:
    """Built-in families start on the CPU in float64; a test moves them to the data."""
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


def as_matrix(x: Tensor, dim: int | None) -> Tensor:
    """Rows of shape (n, dim), from (n,) too if dim is 1."""
    x = x[:, None] if x.ndim == 1 and dim == 1 else x
    if not x.is_floating_point():
        raise TypeError(f"x must be a floating-point tensor; got {x.dtype}. Use x.double().")
    if x.shape[-1] != dim:
        raise ValueError(f"x must have shape (n, {dim}); got {tuple(x.shape)}.")
    return x
