"""Models that can be called: a family, a module, a sampler, or a law with a member for each row."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, cast

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, constraints

from .._adapters import as_distribution
from .._data.checks import GRID, Records
from .._data.sample import Column, Sample
from .._data.tables import flatten_rows
from .._model.convention import Traits
from .._model.fit import Fit
from .._model.model import Model
from .._report.numbers import listing
from .._runtime.blocks import deal
from .._runtime.devices import like, taken_to, working_device
from .._runtime.errors import Advice, FitError, NoContextError, trial
from .._runtime.modules import cast_copy
from .._runtime.objects import device_of
from .._runtime.seeds import derive, seeded
from .._support.constraints import UnhandledSupportError, is_discrete, support_of
from ..composite import Plan, default_bootstrap, fit_step, model_step
from ..estimators import Estimator
from ..estimators._base import can_refit
from ..estimators._public import as_estimator
from ..families import Ensemble, Family, Sampler
from ..families._automatic import as_family, describe
from ..families._base import draws_of, row_shape
from ..families._by_row import by_row, can_take_by_row, law_means
from .base import Parts, Predictor, Request, UnavailableError
from .density import Density, has_independent_cells, law_of_cells
from .recorded import can_be_censored, log_likelihood
from .stored import EnsemblePredictor, require_same_rows

_MOST_SHOWN = 4
_MOST_EXACT_ROWS = 2000  # with more, random features keep the Stein check linear in n
_LARGE_COUNT = 255
_MASK_NOTE = "A density needs whole rows, so with mask= only the model's draws were used."
_FOLDS = 10
_SHARED_DRAWS = 4096
_MOST_SHARED_NUMBERS = 2**22


class ModelPredictor(Predictor):
    """Whatever `as_family` takes. It is tried on the rows, and fitted, when first needed."""

    refuses: ClassVar[Mapping[str, str]] = {}
    has_stand_ins = False  # some rows are impossible, so its density was built on its own draws

    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        self.family = as_family(request.model)
        sample = request.read(device_of(self.family)) if sample is None else sample
        super().__init__(request, sample)
        self.sample, self.named_columns, self.notes = with_class_codes(request.model, self.sample)
        _require_numbers(self.sample, self.family)
        self.estimator = _choose_estimator(request.fit, self.family)
        self.method = f"{describe(self.family)}, {_how_fitted(self.estimator)}"
        # One pass gives the log density and the scores, unless rounded rows must be moved first.
        self._shares_a_pass = request.needs_scores and self.sample.grid is None

    def plan(self, family: Family) -> Plan:
        """That of the aggregated KSD test."""
        return Plan(
            family,
            self.estimator,
            "aggregate",
            bootstrap=default_bootstrap(self.estimator),
            may_linearize=True,
            random_features=None if len(self.sample) <= _MOST_EXACT_ROWS else 64,
            n_resamples=self.request.n_resamples,
            alpha=self.request.alpha,
            max_memory=self.request.max_memory,
            checks_scores_later=self._shares_a_pass,
        )

    @cached_property
    def inputs(self) -> tuple[Family, Sample]:
        """The family and the rows, as the model is called on them."""
        family, sample = self.family, _with_exact_counts(self.sample)
        if not (_takes_x(family) and sample.x.isnan().any()):
            return family, sample
        if sample.mask is None or self.estimator is not None:
            raise ValueError(
                "Some cells of x are missing or masked, and a density needs whole rows. Pass "
                "nan_policy='omit' to leave those rows out; or, for a model that is not to be "
                "fitted, a mask= that is False in those cells, to compare the others with its "
                "draws."
            )
        self.notes.append(_MASK_NOTE)
        return Sampler(family), sample

    def tried_on(self, family: Family, sample: Sample) -> Model:
        """A model that takes no context is run without it, as a baseline may well be."""
        try:
            model = model_step(self.plan(family), sample, self.workspace, needs_score=False)
        except (NoContextError, NotImplementedError) as error:
            # A conditional density may have a sampler that takes no context, which is of no use.
            if isinstance(error, NotImplementedError) and _takes_x(self.family):
                if family is self.family or sample.mask is None:
                    raise
                raise ValueError(
                    "A density needs whole rows, so mask= needs the model's draws, and it has "
                    "none. Pass sample= to its wrapper, or keep only the rows that are whole."
                ) from error
            if not isinstance(error, NoContextError) or sample.context is None:
                raise
            model = self.tried_on(family, sample.with_context_of(None))
            self.notes.append("The model takes no context, so it was run without it.")
        if not self.request.needs_scores:  # a look stays at the rows, and a guard makes waits
            model = model.guarded()
        found = [*_coding_notes(model.sample), model.domain.note]
        self.notes += [note for note in found if note and note not in self.notes]
        self.workspace.advise(Advice(GRID, model.domain.doubt) if model.domain.doubt else None)
        return model

    def fitted(self, model: Model) -> Fit:
        return fit_step(self.plan(model.family), model, self.request.seed)

    @cached_property
    def parts(self) -> list[tuple[Density, Tensor]]:
        """Densities that have not seen their rows. A family that we fit is cross-validated."""
        if self.estimator is None:
            model = self._as_it_stands()
            density = Density(model, model.initial)
            return [(density, density.all_rows)]
        fit = self.fitted(self.tried_on(*self.inputs))
        units = self.sample.groups
        units = torch.arange(fit.model.n, device=fit.theta.device) if units is None else units
        folds = deal(units, _FOLDS, self.generator("folds"))
        held_out = folds == folds.unique()[:, None]
        weights = (~held_out).double()
        refits = fit.refit(weights / weights.mean(1, keepdim=True))
        if refits.failed.any():
            raise FitError(
                "It could not be fitted without some of the rows, which scoring them needs. Fit it "
                "to other rows yourself, and pass fit=False."
            )
        self.notes.append(
            f"Fitted here, with each row scored by a fit to the other {len(held_out) - 1} folds. "
            "Pass fit=False to take a family as it stands."
        )
        # The folds share their rows. That moves the mean by χ²ₚ/2n, which no row's loss shows.
        self.noise_of_fit = fit.model.traits.n_free / (2 * self.sample.effective_rows**2)
        pairs = zip(refits.thetas, held_out, strict=True)
        return [(Density(fit.model, theta), own.nonzero()[:, 0]) for theta, own in pairs]

    def _as_it_stands(self) -> Model:
        """A test refuses rows outside the support. For a score, the model's draws stand in."""
        family, sample = self.inputs
        try:
            return self.tried_on(family, sample)
        except ValueError as refusal:
            with trial(ValueError, TypeError, RuntimeError):
                sampler = self.tried_on(only_draws(family), sample)
                own = sampler.draw(sampler.initial, 1, self.request.seed).view_as(sample.x)
                model = self.tried_on(family, replace(sample, x=own, grid=None, censored=None))
                self.has_stand_ins = True
                return model
            raise refusal from None

    @property
    def _density(self) -> Density:
        """For questions to which every fold has the same answer."""
        return self.parts[0][0]

    def require_draws(self) -> None:
        if not self._density.can_sample:
            raise UnavailableError("cannot be sampled")

    def draws(self, count: int) -> Parts:
        for density, own in self.parts:
            for rows in self.parts_of(count, own):
                seed = derive(self.request.seed, "draws", int(rows[0]))
                yield rows, density.draws(rows, count, seed)

    def shared_draws(self) -> Tensor | None:
        """With few rows they are far less noisy. With a context, each place needs its own."""
        density, sample = self._density, self.sample
        if len(density.theta) or density.model.context is not None or sample.mask is not None:
            return None
        count = min(_SHARED_DRAWS, _MOST_SHARED_NUMBERS // density.x.shape[1])
        if sample.context is not None or count < 2 * len(sample) or self.request.monitoring:
            return None
        return density.draws(density.all_rows[:1], count, self.request.seed)[0]

    def label_columns(self) -> Tensor | None:
        lattice = self._density.model.discrete
        return None if lattice is None else lattice.is_label & ~lattice.is_binary

    def masses(self) -> tuple[bool, ...]:
        density, sample = self._density, self.sample
        lattice = density.model.discrete
        if sample.mask is not None:
            raise UnavailableError("has no normalised density for part of a row")
        if not (density.has_density and density.model.traits.normalized):
            raise UnavailableError("has no normalised density")
        if density.model.domain.has_point_masses or not (lattice is None or lattice.is_whole.any()):
            raise UnavailableError("has point masses beside its density")
        if sample.censored is not None and not can_be_censored(density, sample):
            raise UnavailableError("cannot give its mass beyond a limit")
        if lattice is None and sample.grid is None:
            return (False,) * density.x.shape[1]
        are_masses = torch.zeros_like(density.x[0]).bool() if lattice is None else lattice.is_whole
        if sample.grid is not None:
            if (are_masses & (sample.grid.step > 1)).any():
                raise UnavailableError("is discrete, with finer steps than resolution=")
            are_masses = are_masses | (sample.grid.step > 0)
        return tuple(are_masses.tolist())

    @property
    def fixed_model(self) -> Model:
        """For a model that is taken as it stands."""
        return self._density.model

    @property
    def has_whole_scores(self) -> bool:
        """Whether the model has a gradient in x at every row, as a KSD test needs."""
        sample, model = self.sample, self.fixed_model
        is_whole = sample.mask is None and sample.censored is None
        return is_whole and model.no_score is None and not self.has_stand_ins

    @cached_property
    def at_rows(self) -> tuple[Tensor | None, Tensor]:
        """A fixed model's log density, if that comes with its scores; and those."""
        return self.fixed_model.log_prob_and_scores()

    def log_likelihood(self) -> Tensor:
        if self._shares_a_pass and self.has_whole_scores and self.at_rows[0] is not None:
            return self.at_rows[0]
        sample = self.sample if self.has_stand_ins else self._density.model.sample
        values, law = sample.x.new_empty(len(sample)), as_distribution(self.request.model)
        for density, rows in self.parts:
            values[rows] = log_likelihood(density, sample, rows, law)
        return values

    def has_exact_quantiles(self) -> bool:
        density, rows = self.parts[0]
        with trial(NotImplementedError, RuntimeError):
            _quantiles(density, rows[:2], density.x.new_full((1,), 0.5))
            return True
        return False

    def quantiles(self, levels: Tensor) -> Parts | None:
        if not self.has_exact_quantiles():
            return None
        return (
            (rows, _quantiles(density, rows, levels))
            for density, own in self.parts
            for rows in self.parts_of(len(levels), own)
        )

    def smooth_parts(self) -> list[tuple[Density, Tensor]]:
        if self._density.model.no_score is not None or self.sample.mask is not None:
            raise UnavailableError("has no gradient in x")
        if self.has_stand_ins:
            raise UnavailableError("gives no chance to some rows")
        if self.sample.grid is not None:
            raise UnavailableError("has no gradient for rounded values")
        model = self._density.model
        if self.request.needs_scores and model.check_scores is not None:
            model.check_scores(self.at_rows[1])
        return self.parts


class RowLawPredictor(ModelPredictor):
    """A `Distribution` with one member for each row."""

    holds_outputs = True

    def __init__(self, request: Request, sample: Sample) -> None:
        super().__init__(request, sample)
        self.law = cast(Distribution, as_distribution(request.model))
        self.method = f"{describe(self.family)} for each row"
        require_same_rows(request, sample)

    def has_usable_density(self) -> bool:
        if self.request.scoring and self._cell_support is not None:
            return True
        can_be_filled = has_independent_cells(self.law) and not self.sample.has_missing_cells
        is_whole = can_be_filled or not self.sample.x.isnan().any()
        return is_whole and can_take_by_row(self.request.model)

    @cached_property
    def inputs(self) -> tuple[Family, Sample]:
        sample = _with_exact_counts(self.sample)
        holes = sample.x.isnan()
        if holes.any():
            # A density needs whole rows. The law's draws fill them, and are evidence of nothing.
            draw = flatten_rows(like(_member_draws(self.request, 1)[0], sample.x))
            filling = sample.record(sample.of_kept_rows(draw)).view_as(sample.x)
            sample = replace(sample, x=torch.where(holes, filling, sample.x))
        return by_row(self.family, sample)

    def records(self) -> Records:
        means = law_means(self.law).to(self.sample.x)
        return Records.of(self.sample, self.sample.of_kept_rows(means))

    @cached_property
    def _cell_support(self) -> constraints.Constraint | None:
        """If one call of the law can score all rows, whichever cells count.

        That needs exact values, independent cells, and a support that is known for certain.
        """
        is_exact = self.sample.grid is None and self.sample.censored is None
        if not (is_exact and has_independent_cells(self.law)):
            return None
        try:
            constraint, certain = support_of(law_of_cells(self.law))
        except UnhandledSupportError:
            return None
        return (constraint or constraints.real) if certain else None

    def masses(self) -> tuple[bool, ...]:
        if self.request.nan_policy == "keep" and self.sample.has_missing_cells:
            raise UnavailableError("gives no chance of a missing cell (leave those out with mask=)")
        if self._cell_support is None:
            return super().masses()
        return (is_discrete(self._cell_support),) * self.sample.x[0].numel()

    @torch.no_grad()
    def log_likelihood(self) -> Tensor:
        if (support := self._cell_support) is None:
            return super().log_likelihood()
        sample, law = self.sample, law_of_cells(self.law)
        device = working_device(device_of(law))
        x = sample.x
        if sample.kept is not None:
            x = x.new_full((sample.n_given, *x.shape[1:]), torch.nan)
            x[sample.kept] = sample.x
        x = x.to(device).reshape(law.batch_shape)
        if not isinstance(law, Categorical):  # float32 loses whole nats on large counts
            law = cast_copy(law, device, torch.float64)
        elif device != device_of(law):
            law = cast_copy(law, device, torch.float32)
        possible = support.check(x) & (law.support or support).check(x)
        if possible.all():
            values = _exact_log_prob(law, x)
        else:
            with seeded(0, device):
                stand_ins = x.where(possible, law.sample())
            values = _exact_log_prob(law, stand_ins).where(possible, -torch.inf)
        values = sample.of_kept_rows(flatten_rows(values)).to(sample.x)
        if sample.mask is not None:
            values = values.where(flatten_rows(sample.mask), 0)
        return values.sum(1)


class DrawnLawPredictor(EnsemblePredictor):
    """A law with one member for each row, and no usable density: an ensemble of its draws."""

    def __init__(self, request: Request, sample: Sample) -> None:
        draws = _member_draws(request, request.count_stored_draws(sample))
        draws = draws.reshape(*draws.shape[:2], *sample.x.shape[1:])
        super().__init__(replace(request, model=Ensemble(draws)), sample)
        self.method = f"{describe(as_family(request.model))} for each row"
        self.notes = ["The law's density could not be used on these rows, so only its draws were."]


def _member_draws(request: Request, count: int) -> Tensor:
    """(count, n, ...), from a law with one member for each of the n rows that the user gave."""
    law = cast(Distribution, as_distribution(request.model))
    with seeded(derive(request.seed, "members"), device_of(law)), torch.no_grad():
        return draws_of(law, (count,))


def _exact_log_prob(law: Distribution, x: Tensor) -> Tensor:
    """From probabilities, torch's own would give an impossible label a small chance."""
    if type(law) in (Bernoulli, Categorical) and vars(law).get("probs") is vars(law)["_param"]:
        probs = vars(law)["probs"]
        if type(law) is Bernoulli:
            return torch.where(x == 1, probs, 1 - probs).log()
        return probs.gather(-1, x.long()[..., None])[..., 0].double().log()
    return law.log_prob(x)


def _quantiles(density: Density, rows: Tensor, levels: Tensor) -> Tensor:
    """(rows, Q, d), or (1, Q, d) if the rows share them."""
    law = density.distribution(rows)
    if law is None or not has_independent_cells(law):
        raise NotImplementedError
    shape = row_shape(law, len(rows), density.model.context is not None)
    shares = taken_to(levels, device_of(law)).view(-1, 1, *[1] * len(shape))
    values = like(law_of_cells(law).icdf(shares).detach(), levels)
    return values.reshape(*values.shape[:2], -1).transpose(0, 1)


def only_draws(family: Family) -> Sampler:
    """Without its density and its support, the model can stand beside any rows."""
    sampler = Sampler(family)
    sampler.support = None
    return sampler


def with_class_codes(model: Any, sample: Sample) -> tuple[Sample, dict[int, Column], list[str]]:
    """The sample as plain codes, its columns that had names, and a note on their order."""
    model = law_of_cells(model)
    codings = sample.x_codings or {}
    named = {i: coding for i, coding in codings.items() if coding.kind in ("text", "category")}
    if not (named and isinstance(model, Categorical | Bernoulli)):
        return sample, {}, []
    count = 2 if isinstance(model, Bernoulli) else model.param_shape[-1]
    columns = {index: sample.x_columns[index] for index in named}
    for column in columns.values():
        if len(column.labels) != count:
            raise ValueError(
                f"In x, column {column.name!r} has {len(column.labels):,} labels, and the model "
                f"has {count:,} classes, so they cannot be matched. Name all the classes in the "
                "model's order, as in pd.Categorical(y, categories=classifier.classes_)."
            )
    first = next(iter(named))
    order = "sorted, as scikit-learn sorts them"
    if named[first].kind == "category":
        order = "in their category's own order"
    note = f"The model's classes were taken to be the labels {order}: {_codes_of(columns[first])}."
    others = {index: coding for index, coding in codings.items() if index not in named}
    return replace(sample, x_codings=others or None), columns, [note]


def _codes_of(column: Column) -> str:
    codes = [f"{label!r} = {code}" for code, label in enumerate(column.labels[:_MOST_SHOWN])]
    return ", ".join(codes + ["…"] * (len(column.labels) > _MOST_SHOWN))


def _require_numbers(sample: Sample, family: Family) -> None:
    """A density would get our own codes for labels and dates, which mean nothing to it."""
    coded = [i for i, coding in (sample.x_codings or {}).items() if coding.kind != "boolean"]
    if coded and _takes_x(family):
        raise TypeError(
            f"In x, column {sample.x_columns[coded[0]].name!r} holds text, categories or dates, "
            "and the model is called on a tensor of numbers. Convert that column to the numbers "
            "that the model was trained on, or pass a Sampler whose draws are such tables."
        )


def _with_exact_counts(sample: Sample) -> Sample:
    """Large counts are worked on as integers are. In float32, log n! is far off for a large n."""
    is_narrow = sample.dtype != torch.float64
    are_counts = is_narrow and all(column.kind == "count" for column in sample.x_columns)
    if are_counts and (sample.x > _LARGE_COUNT).any():
        return replace(sample, dtype=torch.float64)
    return sample


def _takes_x(family: Family) -> bool:
    traits = Traits(family)
    return traits.has_density or traits.gives_score


def _coding_notes(sample: Sample) -> list[str]:
    """How the model gets the context's labels and dates, which may not be how it was trained."""
    ways = []
    for index, coding in (sample.context_codings or {}).items():
        column = sample.context_columns[index]
        if coding.kind in ("date", "duration"):
            ways.append(f"{column.name} in {column.unit or 'days since 1970'}")
        elif coding.kind != "boolean":
            ways.append(f"{column.name} as codes ({_codes_of(column)})")
    return [f"The model was given the context's {listing(ways)}."] if ways else []


def _choose_estimator(fit: Any, family: Family) -> Estimator | None:
    traits = Traits(family)
    if fit is None:
        fit = traits.fitted_by_default and traits.n_free > 0
    if fit is False:
        return None
    if fit is not True and (isinstance(fit, type) or not callable(fit)):
        raise TypeError(
            "fit must be None, True, False, an estimator such as MaximumLikelihood() or "
            f"Prefitted(), or a function fit(model, x); got {fit!r}."
        )
    if not _takes_x(family):
        raise ValueError(
            "A model that can only be drawn from cannot be fitted here, nor its fit allowed for. "
            "Criticize it on rows that it was not trained on, and leave fit= out."
        )
    return as_estimator(None if fit is True else fit, family)


def _how_fitted(estimator: Estimator | None) -> str:
    if estimator is None:
        return "taken as it stands"
    return "fitted to these rows" + ("" if can_refit(estimator) else " beforehand")
