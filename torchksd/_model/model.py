"""A family on its data: scores, density and draws, for a whole batch of θ at once."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._adapters import drop_caches
from .._data.reading import Codebook
from .._data.recording import Window
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._runtime.devices import CPU, downloaded, dtype_on, moved
from .._runtime.errors import INPUT_ERRORS, NotFiniteError, trial
from .._runtime.modules import (
    ParameterLayout,
    State,
    cast_copy,
    full_precision,
    gradient,
    map_over,
    named_tensors,
    tracked,
    vectorizes,
)
from .._runtime.seeds import seeded
from .._runtime.tensors import invert_positive, median
from .._runtime.workspace import Workspace, length
from ..families import Family
from ..families._base import own_log_prob
from .convention import FamilyMethod
from .domain import mapped_log_density, possible_log_density, score_from_density, score_from_score
from .probing import Needs, Probe, probe

Method = Callable[[Tensor, Tensor | None, State], Tensor]  # of a `Convention`
_NUMBERS_PER_DRAW = 2048  # at least, for a sampler that may hide a network
_MOST_COPIED = 2**24  # weights; a copy of more would cost more than a test does


class Model(Probe):
    """A family, with the data as (n, d) `points` in ℝᵈ. θ is flat, and `thetas` is (b, p).

    A model to be `fitted` is a copy, whose θ is the parameters that require grad; with
    `whole_state`, every float tensor. Any other has p = 0. With `differentiable`, gradients reach
    the family's own parameters and the data.

    Only the forward pass runs under `vmap`. Plain autograd then differentiates the batch, which
    works for many models where `vmap(grad)` does not. For `row_jacobians`, each row may have a θ
    of its own, along one more axis: (b, rows, p).
    """

    def __init__(
        self,
        family: Family,
        sample: Sample,
        workspace: Workspace,
        *,
        fitted: bool = False,
        whole_state: bool = False,
        differentiable: bool = False,
        needs_score: bool = True,
        checks_later: bool = False,
    ) -> None:
        if fitted:
            family = cast_copy(family, sample.x.device, torch.float64)
            drop_caches(family)
        found = probe(family, sample, Needs(fitted, differentiable, needs_score, checks_later))
        super().__init__(**vars(found))
        self.workspace = workspace
        self.family = self.convention.family
        self.traits = self.convention.traits
        self.dtype = self.convention.dtype
        self.sample = self.domain.sample
        self.support = self.domain.support
        self.discrete = self.domain.discrete
        self.points = self.domain.points
        self.codebook = Codebook(self.sample)
        free = self._free_tensors(whole_state) if fitted else {}
        self.layout = ParameterLayout(free)
        self.initial = self.layout.flatten(free) if free else self.points.new_empty(0).detach()
        self._vectorizes: dict[str, bool] = {}

    @property
    def n(self) -> int:
        return self.points.shape[-2]

    @property
    def dim(self) -> int:
        return self.points.shape[-1]

    @property
    def runs_on(self) -> torch.device:
        """The family's device, which need not be that of the points."""
        return self.convention.device or self.points.device

    @property
    def window(self) -> Window | None:
        """The turn in which its angles are written; None if it has no angles."""
        return None if self.support is None else self.support.window

    def row_weights(self, size: int = 1) -> Tensor:
        """The data's own weights, or ones, as (size, n)."""
        weights = self.sample.weights
        return (self.points.new_ones(self.n) if weights is None else weights).expand(size, -1)

    def with_points(self, points: Tensor, context: Tensor | None = None) -> "Model":
        """The same model on other points: (m, d), or (b, m, d) with a sample for each θ.

        They keep the data's context, unless they come with their own.
        """
        model = copy.copy(self)
        model.points = points
        model.context = self.context if context is None else context
        return model

    def with_rows(self, rows: slice | Tensor) -> "Model":
        """The same model on some of its points, with their contexts."""
        return self.with_points(self.points[..., rows, :], self.context_of(rows))

    def guarded(self) -> "Model":
        """The same model, which raises on an accelerator where it would raise on the CPU."""
        model = copy.copy(self)
        model.convention = replace(self.convention, guarded_on=self.runs_on)
        return model

    def on_cpu(self) -> "Model | None":
        """The model with its weights on the CPU, to be tried far from the rows; None if large.

        On an accelerator, a call that it refuses could end the process's use of the device.
        """
        model, state = self.guarded(), self.convention.state
        if self.runs_on == CPU:
            return model
        if sum(tensor.numel() for tensor in state.values()) > _MOST_COPIED:
            return None
        model.convention = replace(model.convention, state=downloaded(state), device=CPU)
        return model

    def runs_at_its_rows(self, theta: Tensor) -> bool:
        """It does not if it is `on_cpu`, and holds tensors that it has not registered."""
        with trial(*INPUT_ERRORS):
            return bool(self.scores(theta[None], slice(0, 2)).isfinite().all())
        return False

    def log_density(self, thetas: Tensor, rows: slice, *, at: Tensor | None = None) -> Tensor:
        """Of the points, up to a constant: (b, rows). `at` replaces those rows' points."""
        u = self.points[..., rows, :] if at is None else at
        log_density = partial(self._batched, "log_density", thetas, self.context_of(rows))
        return mapped_log_density(log_density, self.support, u)

    def score(
        self, thetas: Tensor, rows: slice, *, create_graph: bool = False, at: Tensor | None = None
    ) -> Tensor:
        """Of the points: (b, rows, d). `at` replaces those rows' points."""
        u = self.points[..., rows, :] if at is None else at
        if not self.traits.gives_score or self.support is not None:
            u = u.expand(len(thetas), *u.shape[-2:])  # each θ needs its own gradient
        if self.traits.gives_score:
            score = partial(self._batched, "score", thetas, self.context_of(rows))
            return score_from_score(score, self.support, u, create_graph)
        log_density = partial(self._batched, "log_density", thetas, self.context_of(rows))
        return score_from_density(log_density, self.support, u, create_graph)

    def scores(
        self, thetas: Tensor, rows: slice | None = None, *, create_graph: bool = False
    ) -> Tensor:
        """`score`, in passes that keep within the memory budget."""
        rows = rows or slice(0, self.n)
        row_bytes = 2 * len(thetas) * self.bytes_per_row
        passes = self.workspace.slices_per_pass(length(rows), row_bytes, rows.start)
        parts = [self.score(thetas, part, create_graph=create_graph) for part in passes]
        if not parts:
            return self.points.new_empty(len(thetas), 0, self.dim)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def log_prob_and_scores(self) -> tuple[Tensor | None, Tensor]:
        """Of a fixed model at its rows, in one pass. One that gives its score has no log p here."""
        thetas = self.initial[None]
        if self.traits.gives_score:
            return None, self.scores(thetas)[0]
        log_p, scores = self.points.new_empty(self.n), torch.empty_like(self.points)
        row_bytes = self.bytes_per_row * self.dtype.itemsize / 8
        for rows in self.workspace.slices_to_hold(self.n, row_bytes):  # nothing else is held yet
            u = tracked(self.points[rows])
            values = self.log_density(thetas, rows, at=u)[0]
            log_p[rows], scores[rows] = values.detach(), gradient(values, u)
        if self.support is not None:
            log_p -= self.support.constrain(self.points)[1]
        return log_p, scores

    def log_prob(self, theta: Tensor, x: Tensor, context: Tensor | None) -> Tensor:
        """At one θ, of (m, D) rows in the data's own coordinates, up to a constant: (m,)."""
        if theta.ndim == 2:
            return self._each_alone(self.convention.log_density, theta[None], context, x)[0]
        parameters = self.parameters_at(theta)
        if self.domain.no_score is None:
            return self.convention.log_density(x, context, parameters)
        return possible_log_density(self.convention, self.domain, x, context, parameters)

    def distribution(self, theta: Tensor, context: Tensor | None) -> Distribution | None:
        """The family's own law at θ, if it has one and its density is that law's."""
        return self.convention.distribution(context, self.parameters_at(theta))

    def draw(self, theta: Tensor, count: int, seed: int, *, differentiable: bool = False) -> Tensor:
        """`count` samples the size of the data, in the data's own coordinates: (count, n, D)."""
        context = None if self.context is None else torch.cat([self.context] * count)
        size, cls = count * self.n, type(self.family)
        try:
            if self.traits.inherits_sampler and not self.has_score_of(cls._log_density, theta):
                raise NotImplementedError(
                    f"{cls.__name__} changes the density that it inherits, so it must "
                    "define its own sample(n)."
                )
            if self.traits.sampler_ignores_fit and theta.numel():
                raise NotImplementedError(
                    "Its sample(n) cannot see the fitted copy: write sample=lambda module, n: ..."
                )
            with seeded(seed, self.runs_on), nullcontext() if differentiable else torch.no_grad():
                x = self.convention.draw(size, context, self.parameters_at(theta), self.codebook)
        except NotImplementedError as error:
            raise CannotSampleError(
                f"This needs draws from the model. {error} The default bootstrap of "
                "CompositeKSDTest needs no sampler."
            ) from error
        x = x if differentiable else x.detach()
        if not self.traits.has_density:  # then infinity is no overflow, but a value like any other
            x = self.domain.sample.made_finite(x)
        x = x if self.window is None else self.window.wrap(x)
        return x.unflatten(0, (count, self.n))

    def can_sample(self, theta: Tensor) -> bool:
        try:
            self.with_rows(slice(0, 2)).draw(theta, 1, 0)
        except CannotSampleError:
            return False
        return True

    def has_score_of(self, density: FamilyMethod, theta: Tensor) -> bool:
        """Whether the score at θ is the gradient of `density(family, x, context)`, on some rows."""
        if self.no_score is not None:
            return False
        rows = slice(0, min(self.n, 64))
        context = self.context_of(rows)
        parameters = self.parameters_at(theta.detach())
        log_density = partial(self.convention.call, density, context=context, parameters=parameters)
        expected = score_from_density(log_density, self.support, self.points[rows], False)
        found = self.score(theta.detach()[None], rows)[0]
        return bool((found - expected).norm() <= 1e-4 * expected.norm())

    def to_points(self, x: Tensor) -> Tensor:
        """Flat rows in the data's own coordinates, as points in ℝᵈ."""
        return x if self.support is None else self.support.unconstrain(x)

    def to_rows(self, u: Tensor) -> Tensor:
        """(m, d) points, back in the data's own coordinates and the shape that the family takes."""
        x = u if self.support is None else self.support.constrain(u)[0]
        return x.reshape(len(x), *self.convention.event_shape)

    def inside_for(self, weights: Tensor, rows: slice) -> Tensor:
        """The points; if the support moves, with a middling one for each row of weight 0.

        A refit's support need not hold the rows that its resample left out.
        """
        points = self.points[..., rows, :]
        if not self.domain.moving:
            return points
        middle = median(self.points, -2)[..., None, :]
        return torch.where(weights.detach()[..., None] != 0, points, middle)

    def family_at(self, theta: Tensor, dtype: torch.dtype) -> Family:
        """A copy of the family at θ for the user's own device, in `dtype` if it runs in both."""
        dtype, home = dtype if self.dtype == torch.float64 else self.dtype, self.sample.home
        return self.layout.copy_at(self.family, theta, dtype_on(home, dtype), home)

    def parameters_at(self, theta: Tensor) -> State:
        if not theta.numel():
            return {}
        return self.layout.unflatten(moved(theta, self.runs_on, self.dtype))

    def context_of(self, rows: slice | Tensor) -> Tensor | None:
        return None if self.context is None else self.context[rows]

    def row_batches(self, size: int, order: int = 1) -> list[slice]:
        """Slices of rows for `size` values of θ, under derivatives of the given order."""
        return self.workspace.slices_per_pass(self.n, size * self.bytes_per_row * 2**order)

    def _batched(self, name: str, thetas: Tensor, context: Tensor | None, x: Tensor) -> Tensor:
        """The convention's method `name` at each θ, for x of shape (m, D) or (b, m, D)."""
        method: Method = getattr(self.convention, name)
        if not thetas.numel():  # a fixed model, whose errors are the user's to see
            return method(x.flatten(0, -2), context, {})[None]
        if thetas.ndim == 3:
            return self._each_alone(method, thetas, context, x)

        def at_one(theta: Tensor, x: Tensor) -> Tensor:
            return method(x, context, self.parameters_at(theta))

        if len(thetas) > 1 and name not in self._vectorizes:
            first = x.detach().flatten(0, -2)[: x.shape[-2]]
            known = self.traits.exact_derivatives and self.traits.gives_score
            self._vectorizes[name] = known or vectorizes(at_one, self.initial, first)
        shape = x.shape[-2:] if name == "score" else x.shape[-2:-1]
        return map_over(at_one, thetas, x, shape, self._vectorizes.get(name, False))

    def _each_alone(
        self, method: Method, thetas: Tensor, context: Tensor | None, x: Tensor
    ) -> Tensor:
        """`method` of each row as a batch of one, at its own θ. It raises if `vmap` fails."""

        def at_one(theta: Tensor, row: Tensor, own: Tensor | None = None) -> Tensor:
            return method(row[None], None if own is None else own[None], self.parameters_at(theta))

        shape = thetas.shape[:2]
        arguments = [thetas, x.expand(*shape, -1)]
        arguments += [] if context is None else [context.expand(len(thetas), *context.shape)]
        values: Tensor = torch.vmap(at_one)(*(each.flatten(0, 1) for each in arguments))
        return values[:, 0].unflatten(0, shape)

    @cached_property
    def numbers_per_draw(self) -> int:
        """A guess at what a sampler holds for each draw, from shapes alone."""
        context = 0 if self.context is None else self.context[0].numel()
        numbers = self.family._numbers_per_row(self.sample.x[0].numel() + context)
        is_known = self.family._has_plain_sampler() and not self.traits.has_own_sampler
        return numbers if is_known else max(numbers, _NUMBERS_PER_DRAW)

    @cached_property
    def bytes_per_copy(self) -> int:
        """What a row adds if it has its own θ: that, and all that the model computes from it.

        It is far more than θ where a normalising constant is a sum over a grid, say.
        """
        sizes = [len(self.initial)]

        def record(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() * tensor.requires_grad)
            return tensor.detach()

        rows = slice(0, 2)
        x = flatten_rows(self.to_rows(self.domain.points[rows]))
        method = self.convention.score if self.traits.gives_score else self.convention.log_density
        hooks = torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor)
        with trial(ValueError, RuntimeError), hooks:  # a model that uses torch.func bars hooks
            method(x, self.context_of(rows), self.parameters_at(tracked(self.initial)))
        return 8 * sum(sizes)

    def _free_tensors(self, whole_state: bool) -> State:
        """The tensors that make up θ."""
        free = {
            name: self.convention.state[name].detach()
            for name, tensor in named_tensors(self.family).items()
            if tensor.requires_grad or (whole_state and tensor.is_floating_point())
        }
        if not free:
            raise ValueError(
                "The model has no parameter that requires grad, so there is nothing to fit. To "
                "test this one fixed model use KSDTest; for a torch.distributions class with "
                "fitted arguments, use DistributionFamily."
            )
        return free


class CannotSampleError(ValueError):
    """The model has no sampler of its own density."""


class AffineScores(NamedTuple):
    """s(x) = A·(1, x − center), for each of b values of θ."""

    coefficients: Tensor  # A, (b, d, 1 + d)
    center: Tensor  # near the means, so that a large offset loses no digits

    def features(self, points: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(points[:, :1]), points - self.center], 1)


def affine_scores(model: Model, thetas: Tensor) -> AffineScores | None:
    """None unless the model is a Gaussian, whose score is Σ⁻¹(μ − x)."""
    if not model.traits.is_set_by_moments or model.support is not None:
        return None
    values = model.convention.state | model.layout.unflatten(thetas)
    means = values["mean"].expand(len(thetas), -1)
    precisions = invert_positive(values["covariance"]).expand(len(thetas), -1, -1)
    intercepts = precisions @ (means - means[0])[..., None]
    return AffineScores(torch.cat([intercepts, -precisions], -1), means[0])


def require_sound_scores(model: Model, scores: Tensor) -> None:
    """For the (n, d) scores at the family's own parameters."""
    require_finite_scores(scores, model.sample.positions())
    _require_separate_rows(model, scores if model.points is model.domain.points else None)


def require_finite_scores(scores: Tensor, positions: Tensor) -> None:
    bad = ~scores.isfinite().all(1)
    if bad.any():
        raise NotFiniteError(
            f"The model's density or score is not finite at row {int(positions[bad][0])} "
            f"({int(bad.sum())} rows in all). Check the parameters, and that the row is inside "
            "the model's support; a wrapper takes a bounded one as support=."
        )


def require_refittable(model: Model) -> None:
    """Refuse a model that a new θ would not reach, or whose rows affect each other."""
    if model.traits.runs_no_user_code:
        return
    _require_own_parameters(model)
    if model.no_score is None:
        _require_separate_rows(model)


def require_matching_density(model: Model, theta: Tensor) -> None:
    """Refuse to rest a fit on an inherited `log_prob` that an overridden `score` has left."""
    if model.traits.inherits_density and not model.has_score_of(own_log_prob, theta):
        raise ValueError(
            f"{type(model.family).__name__} overrides score, which is no longer the gradient of "
            "the log_prob that it inherits. Override log_prob too, or use ScoreMatching()."
        )


def _require_separate_rows(model: Model, scores: Tensor | None = None) -> None:
    """`scores` are those of the probe's rows, and more, evaluated in one batch."""
    if scores is not None and not _differ_from_first(model, scores):
        return
    rows = slice(0, min(model.n, 32)) if scores is None else model.row_batches(1)[0]
    with full_precision():  # as in the probe. TF32 alone can move a score by several percent
        scores = model.with_points(model.domain.points).scores(model.initial[None], rows)[0]
    if _differ_from_first(model, scores):
        raise ValueError(
            "A row's score changes with the other rows in its batch, or from call to call. "
            "Look for a mean over rows, batch statistics, random noise, or (n,) and (n, 1) "
            "tensors that broadcast to (n, n)."
        )


def _differ_from_first(model: Model, scores: Tensor) -> bool:
    assert model.first_scores is not None
    count = min(len(scores), len(model.first_scores))
    alone, together = model.first_scores[:count], scores[:count].detach()
    return bool((alone - together).norm(dim=1).median() > 1e-2 * together.norm(dim=1).median())


def _require_own_parameters(model: Model) -> None:
    """The output must depend on θ, and not on the tensors that θ stands in for."""
    thetas = tracked(model.initial[None])
    rows = slice(0, min(model.n, 8))
    if model.traits.has_density and not model.traits.inherits_density:
        output = model.log_density(thetas, rows)
    else:
        output = model.score(thetas, rows, create_graph=True)
    originals = [p for p in model.family.parameters() if p.requires_grad]
    reached: tuple[Tensor | None, ...] = (None,)
    if output.requires_grad:
        reached = torch.autograd.grad(output.sum(), [thetas, *originals], allow_unused=True)
    if any(part is not None for part in reached[1:]):
        raise ValueError(
            "The model keeps its own reference to a parameter, such as a Distribution built "
            "in __init__, so refits would not reach it. Build that object in each call."
        )
    if reached[0] is None:
        raise ValueError(
            "The model's output has no gradient in its parameters. Remove any detach(), and "
            "in fn(module, x) use the argument `module`, not an outer variable."
        )
