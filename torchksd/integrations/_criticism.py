"""`criticize` as a Lightning callback."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule

from .._comparison.scores import NoScoreError
from .._criticism.criticize import criticism_of, monitoring_request
from .._criticism.report import Criticism
from .._data.loaders import join
from .._data.tables import as_rows
from .._monitoring.divergence import require_numbers_as_weights, surviving_divergence
from .._monitoring.scoring import score
from .._predictors import kind_of, predictor_for
from .._predictors.base import Batches, Request
from .._predictors.denoiser import DenoiserPredictor
from .._runtime.modules import plain_autograd
from .._runtime.processes import Processes
from .._runtime.seeds import Rng, draw_seed
from ._validation import ValidationCallback, Values

_OPTIONS = {"features", "checks", "n_resamples", "tolerance"}
_OPTIONS |= {"resolution", "rounding", "nan_policy", "max_memory"}
_OF_THE_MISFIT = ("misfit", "misfit_low", "misfit_high", "within_tolerance")


class CriticismCallback(ValidationCallback):
    """Logs a number that falls as the model improves, on the validation or test rows.

    `val/score` is the model's proper score, as `compare` chooses it, such as the log loss. It ranks
    checkpoints, so `ModelCheckpoint` and `EarlyStopping` can monitor it, with `mode="min"`.
    `val/misfit` is the share of rows that the model misplaces, with the bounds `val/misfit_low` and
    `val/misfit_high`. With `tolerance=`, `val/within_tolerance` is 1 if a whole search found no
    larger misfit, and else 0; a low `val/misfit_high` alone does not say that. To stop there, give
    it to `EarlyStopping` with `mode="max"`, `stopping_threshold=0.5`, and a `patience` as long as
    the run. A look at every epoch will err at some point, so confirm on fresh rows.
    `val/criticism_pvalue` says whether any fault can still be seen; looked at every epoch, it is
    a monitor, not one test. A `Denoiser` also logs `val/excess_loss`. An `Autoregressive`
    takes a tokenizer's batches as they are, and each process runs it on its own batches alone.

    In `test` the keys are `test/…`; a second dataloader's end in `/1`. The latest `Criticism` is
    in `result`. It uses fewer draws than `criticize` and has no findings: call `criticize` on the
    chosen checkpoint for those. Training's random stream is left alone. A model that has
    diverged logs an infinite score, with a warning, and leaves None in `result`.

    Args:
        model: maps the `LightningModule` to any model that `criticize` takes; None is the module
            itself. The model is taken as it stands.
        batch: maps a batch to x, or to (x, context); None takes it whole, or its first item.
        every_n_epochs: how often to run during `fit`.
        name: tells two callbacks apart: "ema" logs `val/ema_misfit`.
        rng: the seed of every epoch, so that checkpoints meet the same random features.
        **options: `features`, `checks`, `n_resamples`, `resolution`, `rounding`, `nan_policy`,
            `tolerance` and `max_memory`, as for `criticize`.

    >>> from lightning.pytorch.callbacks import ModelCheckpoint
    >>> callbacks = [
    ...     CriticismCallback(lambda module: module.flow),
    ...     ModelCheckpoint(monitor="val/score", mode="min"),
    ... ]
    """

    result: Criticism | None = None
    _score_name: str | None = None
    _quantities = ("separation", "excess_loss", "criticism_pvalue", "score", *_OF_THE_MISFIT)

    def __init__(
        self,
        model: Callable[[Any], Any] | None = None,
        batch: Callable[[Any], Any] | None = None,
        *,
        every_n_epochs: int = 1,
        name: str | None = None,
        rng: Rng = 0,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - _OPTIONS:
            raise TypeError(
                f"CriticismCallback has no option {min(unknown)!r}; it takes {sorted(_OPTIONS)}."
            )
        options["rng"] = draw_seed(rng)
        super().__init__(model, batch, every_n_epochs=every_n_epochs, name=name, **options)

    def _takes_dicts(self, module: LightningModule) -> bool:
        return kind_of(self._model_in(module)).runs_apart

    def _add(self, module: LightningModule, dataloader: int, x: Any, context: Any = None) -> None:
        batch = _kept(x, "x", module.device), _kept(context, "context", module.device)
        self._gathered.setdefault(dataloader, Batches()).append(batch)

    def _finish(self, module: LightningModule, dataloader: int, processes: Processes) -> Values:
        model = self._model_in(module)
        x = own = self._gathered.get(dataloader, Batches())
        given: dict[str, Any] = {"processes": processes}
        if not kind_of(model).runs_apart:
            shards = processes.gather(lambda: list(own), module.device)
            rows, contexts = zip(*(batch for shard in shards for batch in shard), strict=True)
            x = join(rows)
            given = {"context": None if contexts[0] is None else join(contexts)}
        request = monitoring_request(model, x, **given, **self.options)
        mean, self.result = self._look(request, processes)
        report = self.result
        has_tolerance = request.tolerance is not None
        if report is None:  # every key is logged, since whatever monitors one would miss it
            excess_loss = math.inf if kind_of(model) is DenoiserPredictor else None
            within = 0.0 if has_tolerance else None
            return math.nan, excess_loss, math.nan, mean, math.nan, 0.0, 1.0, within
        values = [None if math.isnan(v) else v for v in (report.separation, report.excess_loss)]
        if values == [None, None] and mean is None:
            raise ValueError(
                "There is nothing to log for a model that gives only a score with jumps. Give it "
                "a sampler: Score(net, sample=lambda net, n: ...)."
            )
        misfit = [None if math.isnan(each) else each for each in report.misfit]
        within = float(bool(report.within_tolerance)) if has_tolerance else None
        return *values, report.pvalue, mean, *misfit, within

    @plain_autograd()
    def _look(
        self, request: Request, processes: Processes
    ) -> tuple[float | None, Criticism | None]:
        """The score, or None if none suits the model; and the report, unless it has diverged."""
        mean: float | None = math.inf
        for_score = replace(request, name=type(request.model).__name__, scoring=True)
        with surviving_divergence(request.model, request.log), processes.failing_together():
            require_numbers_as_weights(request.model)
            try:
                scored = score(predictor_for(for_score), None, self._score_name)
                mean, self._score_name = scored.mean(request.alpha).value, scored.name
            except NoScoreError:
                mean = None
            return mean, criticism_of(request)
        return mean, None


def _kept(data: Any, name: str, device: torch.device) -> Any:
    """A copy, since a dataloader may reuse its buffer."""
    if isinstance(data, Mapping):
        parts = {key: part for key, part in data.items() if not _is_text(part)}
        return {key: _kept(part, f"{name}[{key!r}]", device) for key, part in parts.items()}
    return None if data is None else as_rows(data, name)[0].detach().to(device, copy=True)


def _is_text(part: Any) -> bool:
    """Such as the raw texts that a batch of tokens carries along."""
    return isinstance(part, list | tuple) and all(isinstance(each, str) for each in part)
