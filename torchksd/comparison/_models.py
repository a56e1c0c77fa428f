"""A model that can be called, as an entrant."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent
from torch.distributions.constraints import Constraint

from .._adapters import as_distribution
from .._base import FitError, cast_copy, derive, device_of, generator, seeded
from .._data import Sample, flatten_rows
from .._model import Model
from .._support import UnhandledSupportError, is_discrete, support_of
from ..criticism import ModelSource, Request, Subject, listing
from ..estimators import Fit, UnchangedFit
from ..families import Family, Sampler, as_family, by_row, row_shape
from ..gof import fit_step, model_step
from ._cells import log_prob_of_cells
from ._censoring import can_be_open, log_prob_of_open_cells
from ._entrant import Entrant, LackError, Parts
from ._hyvarinen import has_jumps
from ._rows import Rows, SharedRequest

_FOLDS = 10
_SHARED_DRAWS = 4096
_MOST_NUMBERS = 2**22  # of all the draws, unless that leaves too few
_DRAWS_PER_CALL = 4096  # at least


class _Source(ModelSource):
    """It skips what only a test needs, and takes rows that the model cannot have produced."""

    completes_censored_rows = False
    has_stand_ins = False

    def read(self, request: Request) -> tuple[Family, Sample]:
        return by_row(as_family(request.model), request.read())

    def fit_to(self, sample: Sample) -> Fit:
        plan, seed = self.plan, self.request.seed
        if plan.estimator is not None:
            return fit_step(plan, model_step(plan, sample, self.workspace, needs_score=False), seed)
        try:
            return UnchangedFit(model_step(plan, sample, self.workspace, needs_score=False))
        except ValueError as refusal:
            # Rows outside its support are refused, so the model is tried on its own draws.
            try:
                sampler = Model(_anywhere(plan.family), sample, self.workspace, needs_score=False)
                own = sampler.draw(sampler.initial, 1, seed).view_as(sample.x)
                own_rows = replace(sample, x=own, grid=None)
                model = Model(plan.family, own_rows, self.workspace, needs_score=False)
            except (ValueError, TypeError, RuntimeError):
                raise refusal from None
        self.has_stand_ins = True
        return UnchangedFit(model)


class ModelEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        codings = (self.sample.x_codings or {}).values()
        if any(coding.kind != "boolean" for coding in codings):
            self._read_class_names()

    @cached_property
    def source(self) -> _Source:
        try:
            source = _Source(self.request)
        except (TypeError, ValueError) as error:
            # A baseline that ignores the context may stand beside models that use it.
            if self.sample.context is None or not _refuses_context(error):
                raise
            bare = replace(self.sample, context=None, context_names=None, context_codings=None)
            source = _Source(replace(self.request, context=None, sample=bare))
            self.notes.append("run without the context.")
        self.notes += source.notes if self.sample.mask is None else []
        return source

    @cached_property
    def parts(self) -> list[tuple[Subject, Tensor]]:
        """A family that we fit predicts each row from the other folds, or size would win."""
        subject, rows = self.source.subject, self.rows
        if not len(subject.theta):
            return [(subject, subject.all_rows)]
        units = subject.all_rows if rows.groups is None else rows.groups
        source = generator(derive(self.request.seed, "folds"), units.device)
        order = torch.randperm(int(units.max()) + 1, generator=source, device=units.device)
        folds = order[units] % _FOLDS
        held_out = folds == folds.unique()[:, None]
        weights = (~held_out).double()
        refits = self.source.fit.refit(weights / weights.mean(1, keepdim=True))
        if refits.failed.any():
            raise FitError(
                "It could not be fitted without some of the rows, which scoring them needs. Fit it "
                "to other rows yourself, and pass fit=False."
            )
        self.notes.append(
            f"fitted here, with each row scored by a fit to the other {len(held_out) - 1} folds. "
            "Pass fit=False to take a family as it stands."
        )
        pairs = zip(refits.thetas, held_out, strict=True)
        return [(Subject(subject.model, theta), own.nonzero()[:, 0]) for theta, own in pairs]

    def masses(self) -> tuple[bool, ...]:
        subject = self.source.subject
        if not (subject.has_density and subject.model.traits.normalized):
            whole = self.sample.mask is None
            raise LackError("has no normalised density" + ("" if whole else " for part of a row"))
        if _has_point_masses(subject.model):
            raise LackError("has point masses beside its density")
        if self.sample.censored is not None and not can_be_open(subject, self.request):
            raise LackError("cannot give its mass beyond a limit")
        are_masses = self._are_whole()
        if (grid := self.sample.grid) is not None:
            if (are_masses & (grid.step > 1)).any():
                raise LackError("is discrete, with finer steps than resolution=")
            are_masses = are_masses | (grid.step > 0)
        return tuple(are_masses.tolist())

    def log_prob(self) -> Tensor:
        source = self.source
        x = flatten_rows(self.sample.x) if source.has_stand_ins else source.subject.x
        grid = self.sample.grid if source.has_stand_ins else source.sample.grid
        if grid is not None:
            grid = replace(grid, step=grid.step.masked_fill(self._are_whole(), 0))
        values = x.new_empty(len(x))
        for subject, rows in self.parts:
            values[rows] = log_prob_of_cells(subject, x[rows], rows, grid)
            if self.sample.censored is not None:
                rows = rows[flatten_rows(self.sample.censored)[rows].any(1)]
                values[rows] = log_prob_of_open_cells(subject, x, rows, self.request)
        return values

    def require_draws(self) -> None:
        if not self.source.subject.can_sample:
            raise LackError("cannot be sampled")

    def draws(self, count: int | None = None) -> Parts:
        n, d = flatten_rows(self.sample.x).shape
        affordable = max(8, min(128, 2**17 // n, _MOST_NUMBERS // (n * d)))
        count = count or (4 if self.request.monitoring else affordable)
        for subject, own in self.parts:
            for rows in self.parts_of(own, count):
                yield rows, self._draw(subject, rows, count)

    def shared_draws(self) -> Tensor | None:
        """With few rows they are far less noisy. With a context, each place needs its own."""
        subject, sample = self.source.subject, self.sample
        if len(subject.theta) or subject.model.context is not None or sample.mask is not None:
            return None
        count = min(_SHARED_DRAWS, _MOST_NUMBERS // subject.x.shape[1])
        if sample.context is not None or count < 2 * len(sample) or self.request.monitoring:
            return None
        return self._draw(subject, subject.all_rows[:1].expand(count), 1)[:, 0]

    def label_columns(self) -> Tensor | None:
        lattice = self.source.subject.model.discrete
        return None if lattice is None else lattice.is_label & ~lattice.is_binary

    def has_exact_quantiles(self) -> bool:
        subject, rows = self.parts[0]
        try:
            _quantiles(subject, rows[:2], subject.x.new_full((1,), 0.5))
        except (NotImplementedError, RuntimeError):
            return False
        return True

    def quantiles(self, levels: Tensor) -> Parts | None:
        if not self.has_exact_quantiles():
            return None
        return (
            (rows, _quantiles(subject, rows, levels))
            for subject, own in self.parts
            for rows in self.parts_of(own, len(levels))
        )

    def smooth_parts(self) -> list[tuple[Subject, Tensor]]:
        model = self.source.subject.model
        if model.no_score is not None:
            raise LackError("has no gradient in x")
        if self.source.has_stand_ins:
            raise LackError("gives no chance to some rows")
        if self.sample.grid is not None:
            raise LackError("has no gradient for rounded values")
        try:
            jumps = has_jumps(self.source.subject)
        except RuntimeError as error:
            raise LackError(
                f"has a gradient that autograd cannot differentiate ({error})"
            ) from None
        if jumps:
            raise LackError("has a gradient that jumps, as ReLU's does (SiLU's is smooth)")
        return self.parts

    def _read_class_names(self) -> None:
        """A classifier's classes are a category's own, in order, or else the sorted names."""
        law = as_distribution(self.request.model)
        if law is None:
            return
        law, columns = _of_cells(law), self.sample.x_columns()
        count = law.param_shape[-1] if isinstance(law, Categorical) else 2
        is_classifier = isinstance(law, Categorical | Bernoulli)
        if not is_classifier or any(len(column.labels) != count for column in columns):
            raise TypeError(
                "x holds text, categories or dates that do not match the law's classes one for "
                "one. Convert it to the numbers that the law is for."
            )
        self.notes.append(f"the classes were taken to be {listing(columns[0].labels)}, in order.")
        self.sample = replace(self.sample, x_codings=None)
        self.request = replace(self.request, sample=self.sample)

    def _are_whole(self) -> Tensor:
        subject = self.source.subject
        lattice = subject.model.discrete
        return (
            subject.x.new_zeros(subject.x.shape[1]).bool() if lattice is None else lattice.is_whole
        )

    def _draw(self, subject: Subject, rows: Tensor, count: int) -> Tensor:
        """(rows, count, d)."""
        model, found = subject.model, []
        per_call = max(_DRAWS_PER_CALL, 2**26 // model.bytes_without_grad)
        for index, part in enumerate(rows.split(max(1, per_call // count))):
            seed = derive(self.request.seed, f"draws from row {int(part[0])}", index)
            there = model.with_points(model.points[part], subject.context(part))
            draws = there.draw(subject.theta, count, seed)
            if model.context is None:  # some samplers sort their draws
                flat = draws.flatten(0, 1)
                source = generator(seed, flat.device)
                order = torch.randperm(len(flat), generator=source, device=flat.device)
                draws = flat[order].view(draws.shape)
            found.append(draws.transpose(0, 1))
        return torch.cat(found)


class CellwiseEntrant(ModelEntrant):
    """A law with a member for each cell. One call scores it, whichever cells count."""

    def __init__(self, name: Any, request: SharedRequest, rows: Rows, law: Distribution) -> None:
        super().__init__(name, request, rows)
        self.law = _of_cells(law)
        support = cellwise_support(law)
        assert support is not None
        self.support = support
        self._is_exact = self.sample.grid is None and self.sample.censored is None

    def masses(self) -> tuple[bool, ...]:
        if not self._is_exact:
            return super().masses()
        if self.request.nan_policy == "keep" and self.rows.has_missing_cells:
            raise LackError("gives no chance of a missing cell (leave those out with mask=)")
        return (is_discrete(self.support),) * self.sample.x[0].numel()

    @torch.no_grad()
    def log_prob(self) -> Tensor:
        sample, law, device = self.sample, self.law, device_of(self.law)
        if not self._is_exact:
            return super().log_prob()
        x = sample.x
        if sample.kept is not None:
            x = x.new_full((len(sample.kept), *x.shape[1:]), torch.nan)
            x[sample.kept] = sample.x
        x = x.to(device).reshape(law.batch_shape)
        if not isinstance(law, Categorical):  # float32 loses whole nats on large counts
            law = cast_copy(law, device, torch.float64)
        possible = self.support.check(x) & (law.support or self.support).check(x)
        if possible.all():
            values = _exact_log_prob(law, x)
        else:
            with seeded(0, device):
                stand_ins = x.where(possible, law.sample())
            values = _exact_log_prob(law, stand_ins).where(possible, -torch.inf)
        values = sample.of_kept_rows(flatten_rows(values)).to(sample.x)
        return (values if sample.mask is None else values.where(flatten_rows(sample.mask), 0)).sum(
            1
        )


def cellwise_support(law: Distribution) -> Constraint | None:
    """The support of a law whose cells are independent, if it is known for certain."""
    cells = _of_cells(law)
    try:
        constraint, certain = support_of(cells)
    except UnhandledSupportError:
        return None
    if cells.event_shape or not certain:
        return None
    return torch.distributions.constraints.real if constraint is None else constraint


def _has_point_masses(model: Model) -> bool:
    if model.discrete is None:
        return "mass on single values" in (model.domain.no_score or "")
    return not model.discrete.is_whole.any()


def _anywhere(family: Family) -> Sampler:
    sampler = Sampler(family)
    sampler.support = None
    return sampler


def _quantiles(subject: Subject, rows: Tensor, levels: Tensor) -> Tensor:
    """(rows, Q, d), or (1, Q, d) if the rows share them."""
    law = subject.distribution(rows)
    if law is None or _of_cells(law).event_shape:
        raise NotImplementedError
    shape = row_shape(law, len(rows), subject.model.context is not None)
    shares = levels.to(device_of(law)).view(-1, 1, *[1] * len(shape))
    values = _of_cells(law).icdf(shares).detach().to(levels)
    return values.reshape(*values.shape[:2], -1).transpose(0, 1)


def _of_cells(law: Distribution) -> Distribution:
    return _of_cells(law.base_dist) if isinstance(law, Independent) else law


def _exact_log_prob(law: Distribution, x: Tensor) -> Tensor:
    """From probabilities, torch's own would give an impossible label a small chance."""
    if type(law) in (Bernoulli, Categorical) and vars(law).get("probs") is vars(law)["_param"]:
        probs = vars(law)["probs"]
        if type(law) is Bernoulli:
            return torch.where(x == 1, probs, 1 - probs).log()
        return probs.gather(-1, x.long()[..., None])[..., 0].double().log()
    return law.log_prob(x)


def _refuses_context(error: Exception) -> bool:
    return "takes no context" in str(error) or "positional argument" in str(error)
