"""A `Monitor`'s validation rows, and what one model does on them."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch

from .._criticism.criticize import criticism_of
from .._data.checks import Observed, check_data, low_precision
from .._data.sample import Sample, on_device
from .._data.tables import flatten_rows
from .._ksd.result import coordinate_names
from .._model.blind_spots import hidden_boundary
from .._model.model import Model
from .._model.suitability import lack_of_spread, require_rows, ties
from .._predictors import kind_of, predictor_for
from .._predictors.base import Predictor, Request
from .._predictors.model import ModelPredictor
from .._predictors.sequences.predictor import SequencePredictor
from .._predictors.sequences.reading import Batch
from .._runtime.devices import CPU, working_device
from .._runtime.errors import Advice
from .._runtime.modules import modules_run_by, plain_autograd
from .._runtime.objects import device_of
from .._runtime.processes import ONE_PROCESS, Processes
from .._runtime.workspace import AdviceLog
from ..composite import fit_step, stein_step
from .divergence import require_numbers_as_weights, surviving_divergence
from .scoring import Scored, score


class Asked(NamedTuple):
    """What a look is to find."""

    score: str | None  # None for the first that the model allows
    earlier_score: str | None  # that of the best look so far
    misfit: bool


class ValidationRows:
    """They are read once, and what depends on them alone is checked once.

    Attributes:
        request: the options of every look. Its log has the warnings on the rows.
        checksum: it tells these rows from others, and from the same in another order.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.checksum = 0.0
        self._sample: Sample | None = None
        self._on_cpu: Sample | None = None
        self._batches: list[Batch] | None = None  # of sequences
        self._is_checked = self._is_tested = False

    def examine(
        self, model: Any, processes: Processes, device: torch.device, asked: Asked
    ) -> tuple[Scored | None, dict[str, Any]]:
        """The losses, unless the model has diverged; and the look's other fields.

        The rows go to `device`, unless the model shows an accelerator of its own.
        """
        kind = kind_of(model)
        sample = None if kind is SequencePredictor else self._rows_for(model, processes, device)
        log = AdviceLog()
        log.include(self.request.log)
        request = replace(self.request, model=model, name=type(model).__name__, log=log)
        request.processes = processes if kind.runs_apart else ONE_PROCESS
        scored, fields = None, dict[str, Any]()
        with surviving_divergence(model, log), request.processes.failing_together():
            require_numbers_as_weights(model)
            predictor = self._predictor(request, sample)
            scored = score(predictor, asked.score, asked.earlier_score)
        if scored is not None and not scored.losses.isinf().any():
            self._check_rows(predictor, scored)
            fields = self._test(predictor)
            if asked.misfit:
                sharing = processes if sample is None else ONE_PROCESS
                request = replace(request, scoring=False, needs_scores=False, processes=sharing)
                with surviving_divergence(model, log), request.processes.failing_together():
                    fields["misfit"] = criticism_of(request, sample).misfit
        log.include(self.request.log)
        return scored, fields | {"warnings": tuple(log.texts)}

    @plain_autograd()
    def read(self, processes: Processes) -> Sample:
        """A copy of the rows, so that the looks stay paired whatever becomes of the user's."""
        given = self.request.read(processes=processes)
        self._sample, self._on_cpu = on_device(given, given.x.device), on_device(given, CPU)
        values = self._on_cpu.x.flatten().nan_to_num()
        self.checksum = float(values @ torch.arange(len(values), device=CPU).double().cos())
        return self._sample

    def _rows_for(self, model: Any, processes: Processes, default: torch.device) -> Sample:
        sample = self.read(processes) if self._sample is None else self._sample
        device = device_of([*modules_run_by(model), model])
        device = default if device == CPU else device
        if device.type not in ("cpu", "meta") and device != sample.home:
            own = working_device(device)
            sample = replace(on_device(sample, own), given_device=None if own == device else device)
            self._sample = sample
        return sample

    def _predictor(self, request: Request, sample: Sample | None) -> Predictor:
        if sample is not None:
            return predictor_for(request, sample)
        predictor = SequencePredictor(request, None, self._batches)
        self._batches = predictor.batches  # a loader may give another order each time
        return predictor

    def _check_rows(self, predictor: Predictor, scored: Scored) -> None:
        """Once, on the CPU. Its warnings hold for every later look too."""
        sample = self._on_cpu
        if self._is_checked or sample is None or isinstance(predictor, SequencePredictor):
            return
        is_discrete = scored.name == "log" and sample.grid is None and all(predictor.masses())
        observed = Observed(
            sample,
            self.request.seed,
            takes_groups=True,
            records=predictor.records if predictor.holds_outputs else None,
            is_discrete=is_discrete,
            series=flatten_rows(sample.x),
            residuals=scored.losses.nan_to_num()[:, None],
        )
        check_data(observed, self.request.log)
        self._is_checked = True

    def _test(self, predictor: Predictor) -> dict[str, Any]:
        """A test that cannot run must not cost the look its score."""
        has_scores = isinstance(predictor, ModelPredictor) and predictor.has_whole_scores
        if not has_scores or predictor.sample.groups is not None:
            return {}
        assert isinstance(predictor, ModelPredictor) and self._on_cpu is not None
        try:
            if not self._is_tested:
                self.request.log.advise(_doubt_about_rows(predictor.fixed_model, self._on_cpu))
                self._is_tested = True
            return _stein_test(predictor)
        except (ValueError, torch.linalg.LinAlgError) as reason:
            predictor.workspace.advise(Advice("untested", f"The KSD test could not run. {reason}"))
            return {}


def _doubt_about_rows(model: Model, on_cpu: Sample) -> Advice | None:
    """It raises if they allow no test. `on_cpu` is a copy of them, where checks make no waits."""
    require_rows(model.n)
    model = model.with_points(model.points.cpu())
    model.sample = on_cpu
    if on_cpu.grid is None and (reason := lack_of_spread(model)):
        raise ValueError(f"In x, {reason}.")
    return low_precision(on_cpu) or ties(model, independent=True)


def _stein_test(predictor: ModelPredictor) -> dict[str, Any]:
    """A look's fields from the aggregated KSD test, which shares the score's pass."""
    model = predictor.fixed_model
    scores = predictor.at_rows[1] if model.sample.grid is None else None  # else the rows move first
    if scores is not None and model.check_scores is not None:
        model.check_scores(scores)
    plan, seed = predictor.plan(model.family), predictor.request.seed
    fit = fit_step(plan, model, seed, scores=scores)
    decision = stein_step(plan, fit, seed).decision
    if decision.pvalue <= plan.alpha:
        model.workspace.advise(hidden_boundary(model, fit.theta))
    by_column = decision.column_pvalues or [decision.pvalue]
    column_pvalues = dict(zip(coordinate_names(model), by_column, strict=True))
    return {"pvalue": decision.pvalue, "column_pvalues": column_pvalues}
