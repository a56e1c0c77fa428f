"""The base class of all families, and how it calls a `torch.distributions` law."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Multinomial

from .._runtime.devices import CPU, has_float64, taken_to, widened, working_device
from .._runtime.modules import State, cast_copy, gradient, modules_run_by, plain_autograd, tracked
from .._runtime.objects import device_of
from .._runtime.seeds import Rng, draw_seed, exact_draws, seeded

MANY_CLASSES = 256
_MANY_TRIALS = 256


def draws_of(law: Distribution, shape: tuple[int, ...] = ()) -> Tensor:
    """As `law.sample(shape)`."""
    inner = law
    while type(inner) is Independent:
        inner = inner.base_dist
    if type(inner) is Multinomial and inner.total_count > _MANY_TRIALS:  # torch's holds each trial
        probs = inner.probs.detach().expand(*shape, *inner.probs.shape)
        is_exact = inner.total_count <= 1 / torch.finfo(probs.dtype).eps
        counts = _split(inner.total_count, widened(probs))
        return taken_to(counts.to(probs.dtype) if is_exact else counts, probs.device)
    if type(inner) is Categorical and inner.param_shape[-1] > MANY_CLASSES:
        return draws_by_inversion(inner.logits.detach(), shape)
    with exact_draws():
        try:
            return law.sample(torch.Size(shape))
        except TypeError:
            if has_float64(device := device_of(law)):
                raise
    # Some samplers work in float64, as that of a von Mises does.
    return cast_copy(law, CPU, torch.float32).sample(torch.Size(shape)).to(device)


def _split(total: int, probs: Tensor) -> Tensor:
    """Each count is divided between two halves of its classes, until each half has one."""
    size = probs.shape[-1]
    masses = [torch.nn.functional.pad(probs, (0, 2 ** (size - 1).bit_length() - size))]
    while masses[-1].shape[-1] > 1:
        masses.append(masses[-1].unflatten(-1, (-1, 2)).sum(-1))
    counts = torch.full_like(masses[-1], total)
    for whole, halves in zip(masses[:0:-1], masses[-2::-1], strict=True):
        first = torch.binomial(counts, (halves[..., ::2] / whole).nan_to_num(0.0))
        counts = torch.stack([first, counts - first], -1).flatten(-2)
    return counts[..., :size]


def draws_by_inversion(log_p: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Labels of shape (*shape, ...), from (..., K) log probabilities."""
    rows = log_p.reshape(-1, log_p.shape[-1]).to(torch.promote_types(log_p.dtype, torch.float32))
    ends = rows.exp().to(working_device(rows.device)).cumsum(1, dtype=torch.float64)
    shares = 1 - ends.new_empty(len(ends), torch.Size(shape).numel()).uniform_()
    labels = torch.searchsorted(ends, shares * ends[:, -1:]).clamp_max_(ends.shape[1] - 1)
    return labels.T.reshape((*shape, *log_p.shape[:-1])).to(log_p.device)


def dimension_error(expected: int, n: int, d: int) -> ValueError:
    """For a model of one dimension and (n, d) data of another, with the likeliest remedy."""
    remedy = "Check the columns and the model's dimension."
    if n * d == expected:
        remedy = (
            "To give each row a law of its own, pass criticize or KSDTest a bare Distribution "
            "whose first batch axis is the rows; for a Gaussian process, that is "
            "Normal(law.mean, law.stddev). Or pass what varies as context=, and a function that "
            "builds the law from it, as in LogDensity(lambda mean: Normal(mean, 1.0))."
        )
    elif n == expected:
        remedy = "Rows are observations: pass the transpose, x.T."
    return ValueError(
        f"The model has dimension {expected}, but x has {n} rows of dimension {d}. {remedy}"
    )


def pick_out(output: object) -> str:
    """The remedy for a model that returns something other than a tensor."""
    if isinstance(output, tuple | list):
        return "Pick it out with the wrapper's fn=, as in fn=lambda module, x: module(x)[0]."
    if isinstance(output, np.ndarray | float):
        return "Write it in torch, or pass torchksd.criticize a Sampler, which needs only draws."
    return "Pick it out with the wrapper's fn=, as in fn=lambda module, x: module(x)['log_p']."


def one_per_row(values: object, x: Tensor) -> Tensor:
    """A log density of shape (n,). One value for each coordinate means they are independent."""
    if isinstance(values, Distribution):
        raise TypeError(
            "The model's call on x returned a Distribution, not log p(x). If that call takes what "
            "x depends on, pass it as context=, and wrap the model in LogDensity."
        )
    if not isinstance(values, Tensor):
        raise TypeError(
            f"The model must return a tensor; got {type(values).__name__}. {pick_out(values)}"
        )
    if values.shape == (1, len(x)):
        return values[0]
    if values.shape not in (x.shape, (len(x),), (len(x), 1), (len(x),) + (1,) * (x.ndim - 1)):
        raise ValueError(
            f"The model returned shape {tuple(values.shape)} for x of shape {tuple(x.shape)}, not "
            "one value for each row. Check that x has the model's dimension, and that nothing "
            "broadcasts or sums over the rows. A model that differs from row to row takes what "
            "varies as context=."
        )
    return values.reshape(len(x), -1).sum(1)


def row_shape(distribution: Distribution, n: int, conditional: bool) -> tuple[int, ...]:
    """The shape of one observation. With a context, the first batch axis may be the rows."""
    batch = tuple(distribution.batch_shape)
    if conditional and batch[:1] == (n,):
        batch = batch[1:]
    return batch + tuple(distribution.event_shape)


def distribution_log_prob(distribution: Distribution, x: Tensor, conditional: bool) -> Tensor:
    """log p of each row of x, whatever the split of the law's shape into batch and event."""
    n = len(x)
    d = math.prod(x.shape[1:])
    shape = row_shape(distribution, n, conditional)
    if math.prod(shape) != d:
        raise dimension_error(math.prod(shape), n, d)
    axes = [size for size in x.shape[1:] if size > 1]
    if len(axes) > 1 and len(shape) > 1 and axes != [size for size in shape if size > 1]:
        raise ValueError(f"The model's events have shape {shape}; x has {tuple(x.shape[1:])}.")
    # torch 2.6 checks a mixture's rows against its components' bounds, whose shape does not fit.
    is_mixture = isinstance(distribution, torch.distributions.MixtureSameFamily)
    misreads = is_mixture and torch.__version__ < "2.8"
    refusals = (ValueError, RuntimeError) if misreads else ValueError
    try:
        values: Tensor = distribution.log_prob(x.reshape(n, *shape))
    except refusals as error:
        raise ValueError(
            f"The model's {type(distribution).__name__} refused some rows. Check that they lie in "
            "its support; for a fit, at the starting values too. It raised: "
            f"{str(error).splitlines()[0] if str(error) else error!r}"
        ) from error
    return values.reshape(n, -1).sum(1)


def distribution_draws(distribution: Distribution, n: int, conditional: bool) -> Tensor:
    """n draws as rows, differentiable where the law allows it."""
    draw = distribution.rsample if distribution.has_rsample else partial(draws_of, distribution)
    per_row = conditional and distribution.batch_shape[:1] == (n,)
    draws: Tensor = draw(() if per_row else (n,))
    return draws[:, None] if draws.ndim == 1 else draws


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

    # What a built-in family says of itself. `Traits` allows for a subclass's overrides.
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
        stream = nullcontext() if rng is None else seeded(draw_seed(rng), device_of(self))
        with stream, exact_draws():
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

    def _has_plain_sampler(self) -> bool:
        """Whether a draw is known to take little more memory than its own numbers."""
        return self._fitted_by_default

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
        weights = {p for module in modules_run_by(self) for p in module.parameters()}
        return 8 * (dim + math.isqrt(sum(p.numel() for p in weights)))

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
        tensor = widened(value.detach()).clone()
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
