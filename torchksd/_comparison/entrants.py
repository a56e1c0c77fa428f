"""Entrants.

Up to a constant it is ∫ E‖ε − ε̂‖² d log(σ/α), whatever the schedule (Kingma and others, 2021).
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent
from torch.distributions.constraints import Constraint
from torch.quasirandom import SobolEngine

from .._adapters import as_distribution
from .._criticism.sources import source_for
from .._criticism.sources.denoiser.source import DenoiserSource
from .._criticism.sources.model import ModelSource
from .._criticism.sources.sequences import SequenceSource
from .._criticism.sources.stored import EnsembleSource, StoredSource, extra_axis_first
from .._data.columns import column_names
from .._data.loaders import row_numbers
from .._data.recording import Grid
from .._data.repeats import copied_rows
from .._data.sample import Sample
from .._data.tables import as_rows, flatten_rows
from .._model.fit import Fit, UnchangedFit
from .._model.intervals import OpenCells
from .._model.model import Model
from .._predictors.base import Request
from .._predictors.density import Density
from .._predictors.noising import Noising
from .._report.numbers import listing, number
from .._runtime.errors import FitError
from .._runtime.memory import split
from .._runtime.modules import cast_copy, gradient, tracked
from .._runtime.objects import device_of
from .._runtime.progress import Progress
from .._runtime.seeds import derive, generator, seeded
from .._support.constraints import UnhandledSupportError, is_discrete
from .._support.discovery import support_of
from ..composite import fit_step, model_step
from ..families import Family, Sampler
from ..families._automatic import as_family
from ..families._base import row_shape
from ..families._by_row import by_row
from .hyvarinen import has_jumps
from .rows import Rows, SharedRequest, read_rows, with_grid

_NUMBERS_PER_PART = 2**20  # fixed, so that the memory budget does not change the draws
Parts = Iterator[tuple[Tensor, Tensor]]  # the numbers of k rows, and (k, count, d) values for them
_NODES = 64
_NEGLIGIBLE = 30.0  # nats below the sum so far
_MOST_COUNTS = 2**18  # that are summed beyond a limit
_FOLDS = 10
_SHARED_DRAWS = 4096
_MOST_NUMBERS = 2**22  # of all the draws, unless that leaves too few
_DRAWS_PER_CALL = 4096  # at least
_MOST_SORTED = 2**20
_STRETCHES = 20  # into which a lone sequence is cut
_STRATA = 16  # each row meets one level in each, with ε and with −ε
_SAME_LEVEL = 0.01  # in log(σ/α)
_NOISE_PER_PART = 2**18


class LackError(Exception):
    """A model cannot have some score. The text follows the model's name."""


class Entrant:
    """Each score first asks every model a cheap question, which may raise `LackError`."""

    noise_of_quantiles = 0.0  # the variance that they add to a loss, if the rows share their draws

    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        self.name = name
        self.request = request
        self.rows = rows
        self.sample = rows.sample
        self.notes: list[str] = []

    def masses(self) -> tuple[bool, ...]:
        """For each column, whether the model gives it a probability, and not a density."""
        raise LackError("has no normalised density")

    def log_prob(self) -> Tensor:
        """(n,)."""
        raise NotImplementedError

    def require_draws(self) -> None:
        raise LackError("has no draws")

    def draws(self, count: int | None = None) -> Parts:
        """Each row's own draws; `count` of them, if the model can make as many as we like."""
        raise NotImplementedError

    def shared_draws(self) -> Tensor | None:
        """(N, d) draws that serve every row, in place of `draws`."""
        return None

    def label_columns(self) -> Tensor | None:
        """Which columns the model knows to have no order."""
        return None

    def levels(self) -> set[float] | None:
        """Those at which it has quantiles; None for any."""
        self.require_draws()
        return None

    def has_exact_quantiles(self) -> bool:
        """At every level."""
        return False

    def quantiles(self, levels: Tensor) -> Parts | None:
        """None if they have to be estimated from the draws."""
        return None

    def noising(self) -> Noising:
        raise LackError("is not a Denoiser")

    def smooth_parts(self) -> list[tuple[Density, Tensor]]:
        """A model with a smooth score, and the rows that it is for. There may be several."""
        raise LackError("has no gradient in x")

    def parts_of(self, rows: Tensor | None, count: int) -> list[Tensor]:
        """These rows, or all, in parts that are small enough to hold `count` values for each."""
        n, d = flatten_rows(self.sample.x).shape
        rows = torch.arange(n, device=self.sample.x.device) if rows is None else rows
        return [rows[part] for part in split(len(rows), _NUMBERS_PER_PART // (count * d))]


@contextmanager
def blaming(name: Any) -> Iterator[None]:
    """Says which model an error is about."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        if error.args and isinstance(error.args[0], str):
            error.args = (f"For the model {name!r}: {error.args[0]}", *error.args[1:])
        raise


def quantiles_of(draws: Tensor, levels: Tensor) -> Tensor:
    """(k, S, d) to (k, Q, d), interpolated as NumPy does. Draws that are NaN are left out."""
    return draws.nanquantile(levels, 1).movedim(0, 1)


def log_prob_of_cells(subject: Density, x: Tensor, rows: Tensor, grid: Grid | None) -> Tensor:
    """For the (k, d) values of these rows. A column that was not rounded keeps its density."""
    if grid is None or not grid.step.any():
        return _log_prob(subject, x, rows)
    lower, upper = grid.cells(x)
    if (support := subject.model.support) is not None:
        lower, upper = lower.maximum(support.floor), upper.minimum(support.ceiling)
    is_rounded = grid.step > 0
    widths = (upper - lower).clamp_min(0)
    total = torch.full_like(x[:, 0], -torch.inf)
    for node, weight in zip(*_rule(int(is_rounded.sum()), x), strict=True):
        points = x.clone()
        points[:, is_rounded] = lower[:, is_rounded] + node * widths[:, is_rounded]
        total = total.logaddexp(_log_prob(subject, points, rows) + weight.log())
    return total + widths[:, is_rounded].log().sum(1)


def gauss_legendre(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights for an integral from 0 to 1."""
    nodes, weights = map(like.new_tensor, roots_sh_legendre(count))
    return nodes, weights


def _log_prob(subject: Density, x: Tensor, rows: Tensor) -> Tensor:
    support = subject.model.support
    if support is None:
        return subject.log_prob(x, rows)
    values = torch.full_like(x[:, 0], -torch.inf)
    inside = support.contains(x)
    if inside.any():
        values[inside] = subject.log_prob(x[inside], rows[inside])
    on_boundary = support.touches(x) & ~inside
    if on_boundary.any():
        try:
            values[on_boundary] = subject.log_prob(x[on_boundary], rows[on_boundary])
        except ValueError:  # the support is open there
            return values
    return values


def _rule(dimension: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes in the unit cube and their weights: Gauss and Legendre's on a line, else Sobol's."""
    if dimension == 1:
        nodes, weights = gauss_legendre(_NODES, like)
        return nodes[:, None], weights
    with torch.device("cpu"):
        nodes = SobolEngine(dimension).draw(_NODES).to(like) + 0.5 / _NODES
    return nodes, like.new_full((_NODES,), 1 / _NODES)


def can_be_open(subject: Density, request: Request) -> bool:
    model, is_one_number = subject.model, subject.x.shape[1] == 1
    if model.domain.no_score is None and model.no_score is None:
        is_box = model.dim == subject.x.shape[1] and getattr(model.support, "window", None) is None
        return is_box and (is_one_number or request.resolution is None)
    if model.discrete is not None:  # beside a rounded density, its limit would mean another cell
        return is_one_number and bool(model.discrete.is_whole) and request.resolution is None
    return is_one_number and _tails(subject, subject.x, subject.all_rows[:2], request) is not None


def log_prob_of_open_cells(subject: Density, x: Tensor, rows: Tensor, request: Request) -> Tensor:
    """For those of the rows of x that are censored."""
    assert subject.model.sample.censored is not None
    sides = flatten_rows(subject.model.sample.censored)[rows]
    if not len(rows):
        return x.new_empty(0)
    if subject.model.discrete is not None:
        return _by_counting(subject, x[rows], sides, rows)
    if subject.model.no_score is None:
        return _by_quadrature(subject, x, rows)
    tails = _tails(subject, x, rows, request)
    assert tails is not None
    above, below = tails
    return torch.where(sides[:, 0] > 0, above, below)


@torch.no_grad()
def _by_quadrature(subject: Density, x: Tensor, rows: Tensor) -> Tensor:
    support, x = subject.model.support, x[rows]
    inside = x.isfinite().all(1) if support is None else support.contains(x)
    points = subject.model.to_points(x).where(inside[:, None], subject.model.points[rows])
    model = subject.model.with_points(points, subject.context(rows))
    assert model.sample.censored is not None
    sides = flatten_rows(model.sample.censored)[rows]
    model.domain, model.sample = (
        replace(model.domain, points=points),
        replace(model.sample, censored=sides),
    )
    cells = OpenCells(model, fineness=1)
    passes = subject.passes(len(rows), cells.points_per_row)
    values = torch.cat([cells.log_likelihood(subject.theta[None], part)[0] for part in passes])
    if support is None:
        return values
    # The exact columns' density is in the model's own coordinates so far.
    with torch.enable_grad():
        u = tracked(points)
        slopes = gradient(support.constrain(u)[0], u)
    values = values - slopes.abs().log().where(sides == 0, 0).sum(1)
    # Beyond a limit outside the support lies all of the mass, or none.
    is_sure = torch.where(sides > 0, x <= support.floor, (sides < 0) & (x >= support.ceiling)).all(
        1
    )
    return values.where(inside, is_sure.to(values).log())


def _by_counting(subject: Density, limits: Tensor, sides: Tensor, rows: Tensor) -> Tensor:
    """A side that holds most of the mass may reach far, so it is 1 less the rest."""
    firsts = torch.where(sides > 0, limits.floor() + 1, limits.ceil() - 1)
    beyond, within = (
        _sum_from(subject, firsts, sides, rows),
        _sum_from(subject, firsts - sides, -sides, rows),
    )
    return torch.where(beyond < within, beyond, within.exp().clamp_max(1).neg().log1p())


def _sum_from(subject: Density, firsts: Tensor, sides: Tensor, rows: Tensor) -> Tensor:
    """Until a block of counts adds nothing."""
    totals, going = (
        torch.full_like(firsts[:, 0], -torch.inf),
        torch.arange(len(rows), device=rows.device),
    )
    for start in range(0, _MOST_COUNTS, 256):
        counts = firsts[going] + sides[going] * torch.arange(start, start + 256, device=rows.device)
        terms = subject.log_prob(counts.view(-1, 1), rows[going].repeat_interleave(256))
        more = terms.view_as(counts).logsumexp(1)
        totals[going] = totals[going].logaddexp(more)
        going = going[more > totals[going] - _NEGLIGIBLE]
        if not len(going):
            break
    return totals


def _tails(subject: Density, x: Tensor, rows: Tensor, request: Request) -> list[Tensor] | None:
    """The log mass above each value and below it, from the law's own cdf if it has one."""
    law = subject.distribution(rows) or as_distribution(request.model)
    if law is None:
        return None
    limits = x[rows] if len(law.batch_shape) == 2 else x[rows, 0]
    frozen: Any = getattr(getattr(law, "frozen", None), "model", None)  # SciPy's
    if hasattr(frozen, "logsf"):
        tails = (frozen.logsf, frozen.logcdf)
        return [x.new_tensor(tail(limits.cpu().numpy())).flatten() for tail in tails]
    try:
        below = law.cdf(limits.to(device_of(law))).detach().flatten().to(x)
    except NotImplementedError:
        return None
    return [below.neg().log1p(), below.log()]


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
    def parts(self) -> list[tuple[Density, Tensor]]:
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
        return [(Density(subject.model, theta), own.nonzero()[:, 0]) for theta, own in pairs]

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

    def smooth_parts(self) -> list[tuple[Density, Tensor]]:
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

    def _draw(self, subject: Density, rows: Tensor, count: int) -> Tensor:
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


def _quantiles(subject: Density, rows: Tensor, levels: Tensor) -> Tensor:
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


class EnsembleEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        source = source_for(request)  # or that of a law which can only be drawn from
        assert isinstance(source, EnsembleSource)
        self.source, self.notes = source, source.notes

    def require_draws(self) -> None:
        if len(self.source.draws) < 2:
            raise LackError("has only one draw a row")

    def draws(self, count: int | None = None) -> Parts:
        stored, positions = self.source.draws, _places(self)
        for rows in self.parts_of(None, len(stored)):
            values = _pick(stored, positions[rows]).reshape(-1, *self.sample.x.shape[1:])
            if not isinstance(self.source.request.model.draws, list):  # tables are coded already
                values = self.source.codebook.read(values)
            yield rows, values.reshape(len(stored), len(rows), -1).transpose(0, 1)

    def levels(self) -> None:
        return None

    def quantiles(self, levels: Tensor) -> Parts:
        keeps_rows = self.request.nan_policy != "raise"
        for rows, draws in self.draws():
            lost = ~draws.isfinite()
            lost = lost if keeps_rows else lost.any(1, keepdim=True)
            yield rows, quantiles_of(draws.masked_fill(lost, torch.nan), levels)


class QuantileEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        model, call = request.model, "Quantiles(values, levels, dim={})"
        self.values = extra_axis_first(model.values, model.dim, self.sample, "values", call)

    def levels(self) -> set[float]:
        return set(self.request.model.levels)

    def quantiles(self, levels: Tensor) -> Parts:
        own, positions = sorted(self.request.model.levels), _places(self)
        wanted = [own.index(level) for level in levels.tolist()]
        for rows in self.parts_of(None, len(own)):
            values = as_rows(_pick(self.values, positions[rows]), "The quantiles")[0].to(levels)
            values = values.reshape(len(own), len(rows), -1).transpose(0, 1)
            lost = values.isnan().any(1, keepdim=True)
            yield rows, values.sort(1).values[:, wanted].masked_fill(lost, torch.nan)


class GeneratedEntrant(Entrant):
    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        super().__init__(name, request, rows)
        codebook = StoredSource(request, self.sample).codebook
        made = flatten_rows(codebook.read(request.model.rows, "the generated rows"))
        source = generator(derive(request.seed, "generated rows"), made.device)
        self.generated = made[torch.randperm(len(made), generator=source, device=made.device)]
        # A median of N draws has a variance near 1.6 σ²/N, and the loss a slope of at most ½.
        some = self.generated[:_MOST_SORTED]
        variance = (some - some.nanmean(0)).square().nan_to_num(torch.nan, torch.nan).nanmean()
        self.noise_of_quantiles = 0.4 * float(variance.nan_to_num()) / len(some)
        real = flatten_rows(self.sample.x)
        if advice := copied_rows(real, self.generated[: 20 * len(real)]):
            request.shared.advise(advice._replace(text=f"{name}: {advice.text}"))

    def require_draws(self) -> None:
        if len(self.generated) < 3:
            raise LackError("has fewer than three rows")
        if self.sample.mask is not None:
            raise LackError("has whole rows, and mask= leaves out some cells of a row")

    def shared_draws(self) -> Tensor:
        return self.generated

    def levels(self) -> None:
        return None

    def quantiles(self, levels: Tensor) -> Parts:
        rows = self.generated[:_MOST_SORTED]
        if self.request.nan_policy == "raise":
            rows = rows.masked_fill(~rows.isfinite().all(0), torch.nan)
        values = quantiles_of(rows[None], levels)
        return ((part, values) for part in self.parts_of(None, len(levels)))


def _places(entrant: Entrant) -> Tensor:
    """Of the sample's rows, among those that the user gave."""
    sample = entrant.sample
    return sample.of_kept_rows(torch.arange(len(sample) + sample.n_omitted, device=sample.x.device))


def _pick(stored: Any, rows: Tensor) -> Any:
    return stored[:, rows.to(stored.device) if isinstance(stored, Tensor) else rows.cpu().numpy()]


class SequenceEntrant(Entrant):
    def __init__(
        self, name: Any, request: SharedRequest, rows: Rows, source: SequenceSource
    ) -> None:
        super().__init__(name, request, rows)
        self.source, self.steps = source, source.steps
        # Beside other kinds of model, a row is a whole sequence.
        self.picked = None if rows.steps is None else _find(source, _keys(*rows.steps.T))

    def masses(self) -> tuple[bool, ...]:
        steps = self.steps
        if steps.log_p[:, 0].isnan().any():
            raise LackError("has no normalised density")
        is_mass = self.source.of_tokens or not steps.x[:, 1:].frac().any()
        if self.request.resolution is not None and not is_mass:
            raise LackError("has no probability for a rounded step")
        cells = flatten_rows(self.sample.x)
        counted = cells.numel() if self.sample.mask is None else int(self.sample.mask.sum())
        if self.picked is None and counted != steps.x[self._in_sample(), 0].numel():
            raise LackError("does not predict every step (leave the others out with mask=)")
        return (is_mass,) * cells.shape[1]

    def log_prob(self) -> Tensor:
        values = self.steps.log_p[:, 0].to(self.sample.x)
        if self.picked is not None:
            return values[self.picked]
        used = self._in_sample().to(values.device)
        rows = torch.searchsorted(
            self.sample.positions(), self.steps.sequence.to(used.device)[used]
        )
        return values.new_zeros(len(self.sample)).index_add_(0, rows, values[used])

    def require_draws(self) -> None:
        if self.source.of_tokens:
            raise LackError("predicts tokens, which are not numbers")
        if self.picked is None:
            raise LackError("draws only one step ahead, where the others draw whole rows")

    def draws(self, count: int | None = None) -> Parts:
        assert self.picked is not None
        for rows in self.parts_of(None, self.steps.x.shape[1]):
            yield rows, self.steps.x[self.picked[rows].to(self.steps.x.device), 1:].to(rows.device)

    def _in_sample(self) -> Tensor:
        """Which steps are of a sequence that is one of the rows."""
        return torch.isin(self.steps.sequence, self.sample.positions().to(self.steps.sequence))


def rows_of_steps(
    sources: Sequence[SequenceSource], request: SharedRequest, given: Mapping[str, Any]
) -> Rows:
    """`given` has the groups and the weights, which are for whole sequences."""
    all_keys = [_keys(source.steps.sequence, source.steps.step) for source in sources]
    keys = reduce(lambda ours, theirs: ours[torch.isin(ours, theirs.to(ours))], all_keys)
    if len(keys) < 2:
        raise ValueError("The models predict no steps in common. Check the mask and the laws.")
    first = sources[0]
    steps, picked, run = first.steps, _find(first, keys), first.run
    whole = Sample(steps.x.new_zeros(run.n_sequences, 1), None, torch.float64)
    by_sequence = read_rows(whole, replace(request, resolution=None), given)
    numbers, remaining = row_numbers(request.x), by_sequence.sample.positions()
    if numbers is not None and len(numbers) == run.n_sequences:  # a loader picked only some
        remaining = numbers.to(remaining)[remaining]
    picked = picked[torch.isin(steps.sequence[picked], remaining)]
    sequence = steps.sequence[picked]
    owner, weights = torch.searchsorted(remaining, sequence), by_sequence.sample.weights
    context = steps.context[picked]
    names = column_names(run.context_names, "context", context.shape[1:])
    sample = Sample(
        steps.x[picked, 0],
        torch.cat([context, steps.position[picked, None].to(context)], 1),
        torch.float64,
        context_names=(*names, "the step"),
        context_codings=run.context_codings,
        weights=None if weights is None else weights[owner],
    )
    rows = Rows(
        sample if first.of_tokens else with_grid(sample, request),
        groups=owner if by_sequence.groups is None else by_sequence.groups[owner],
        unit="token" if first.of_tokens else "step",
        cluster="sequence" if by_sequence.groups is None else "group",
        steps=torch.stack([sequence, steps.step[picked]], 1),
    )
    if (sequence == sequence[0]).all():
        rows.groups = torch.arange(len(picked), device=keys.device) * _STRETCHES // len(picked)
        rows.notes.append(
            f"There is one sequence, so the intervals take {_STRETCHES} stretches of it to be "
            "independent."
        )
    if left_out := max(map(len, all_keys)) - len(keys):
        rows.notes.append(f"{left_out:,} steps were left out, as not every model predicts them.")
    return rows


def _keys(sequence: Tensor, step: Tensor) -> Tensor:
    return sequence * 2**32 + step


def _find(source: SequenceSource, keys: Tensor) -> Tensor:
    """The places of some steps among the source's."""
    ordered, order = _keys(source.steps.sequence, source.steps.step).to(keys).sort()
    return order[torch.searchsorted(ordered, keys)]


class DenoiserEntrant(ModelEntrant):
    """Its draws are those of its sampler, if it has one."""

    def __init__(self, name: Any, request: SharedRequest, rows: Rows) -> None:
        self.given = replace(request, checks=(), resolution=None, mask=None)
        model = request.model
        if model.sample is not None:
            request = replace(request, model=Sampler(model.module, model.sample))
        super().__init__(name, request, rows)

    def masses(self) -> tuple[bool, ...]:
        raise LackError("has no normalised density")

    def require_draws(self) -> None:
        if self.given.model.sample is None or self.request.monitoring:  # sampling is slow
            raise LackError("has no sample=")

    def smooth_parts(self) -> Any:
        raise LackError("has no gradient in x without noise")

    def noising(self) -> Noising:
        if self.sample.mask is not None:
            raise LackError("sees whole rows, and mask= leaves out some cells of a row")
        return self._noising

    @cached_property
    def _noising(self) -> Noising:
        return DenoiserSource(self.given).residuals.noising


def denoising(
    names: Sequence[Any], noisings: Sequence[Noising], request: SharedRequest, rows: Rows
) -> list[Tensor]:
    """Each model's bound for each row, from the same noise."""
    log_noise, entries = _shared_levels(noisings)
    low, high = (number(float(end.exp())) for end in (log_noise[0], log_noise[-1]))
    rows.notes.append(f"The networks were scored where the noise is {low} to {high} times x.")
    flat = noisings[0].flat
    borders = torch.cat([log_noise[:1], (log_noise[1:] + log_noise[:-1]) / 2, log_noise[-1:]])
    borders, span = borders.to(flat.device), float(borders[-1] - borders[0]) or 1.0
    strata = torch.arange(_STRATA, device=flat.device)
    own = torch.arange(len(flat), device=flat.device)[request.processes.share(len(flat))]
    source = generator(derive(request.seed, "noise", request.processes.rank), flat.device)
    losses = flat.new_zeros(len(noisings), len(own), dtype=torch.float64)
    progress = Progress(request.progress, "Comparing")
    for part in split(len(own), _NOISE_PER_PART // (_STRATA * flat.shape[1])):
        progress.begin(part, len(own))
        chunk = own[part]
        like = flat.new_empty(len(chunk), _STRATA, flat.shape[1], dtype=torch.float32)
        shares = strata + torch.empty_like(like[..., 0]).uniform_(generator=source)
        levels = torch.bucketize(borders[0] + span * shares / _STRATA, borders[1:-1]).repeat(1, 2)
        noise = like.normal_(generator=source)
        noise = torch.cat([noise, -noise], 1)
        for loss, name, noising, table in zip(losses, names, noisings, entries, strict=True):
            at = table.to(flat.device)[levels][..., None]
            alpha, sigma = noising.at(at, noising.schedule.alpha, noising.schedule.sigma)
            noised = alpha * noising.flat[chunk, None] + sigma * noise.to(sigma)
            with blaming(name):
                output = noising.output(noised, at, chunk)
            errors = noising.as_noise(output, noised, at, noising.prediction) - noise
            loss[part] = span * errors.double().square().sum(2).mean(1)
        progress.reach(1.0)
    progress.close()
    return list(torch.cat(request.processes.exchange(losses, flat.device), 1))


def _shared_levels(noisings: Sequence[Noising]) -> tuple[Tensor, list[Tensor]]:
    """Rising values of log(σ/α), and the entry for each in each model's schedule."""
    tables = [torch.cat([level.entries for level in each.levels]) for each in noisings]
    levels = [each.schedule.log_noise[table] for each, table in zip(noisings, tables, strict=True)]
    coarsest = min(levels, key=lambda each: len(each) / float(each[-1] - each[0] + 1))
    nearest = [(coarsest[:, None] - each).abs().min(1) for each in levels]
    is_shared = torch.stack([gaps <= _SAME_LEVEL for gaps, _ in nearest]).all(0)
    if not is_shared.any():
        raise LackError("the networks share no noise level (check their schedules and times=)")
    entries = [
        table[found.indices[is_shared]] for table, found in zip(tables, nearest, strict=True)
    ]
    return coarsest[is_shared], entries
