"""`KSDTest` as a Lightning callback."""

import math
from typing import Any, cast

from lightning.pytorch import LightningModule

from .._ksd.result import TestResult
from .._monitoring.divergence import DIVERGED, require_numbers_as_weights, surviving_divergence
from .._runtime.processes import Processes
from .._runtime.workspace import AdviceLog
from ._metric import KSDMetric
from ._validation import ValidationCallback, Values


class KSDCallback(ValidationCallback):
    """Tests the model on the validation or test rows, and logs the statistic and the p-value.

    The keys are `val/ksd_statistic` and `val/ksd_pvalue`, or `test/…`; a second dataloader's end
    in `/1`. The latest `TestResult` is in `result`. Training's random stream is left alone.
    A p-value that you look at every epoch is a monitor, not one test. A model that has diverged
    logs an infinite statistic, with a warning.

    KSD statistics of different models cannot be compared, and two checkpoints are different
    models: the statistic scales with the model's own score, so it may grow as the model improves.
    Choose by the proper score that `CriticismCallback` logs.

    Args:
        model: maps the `LightningModule` to the density model; None is the module itself.
        batch: maps a batch to x, or to (x, context); None takes it whole, or its first item.
        every_n_epochs: how often to test during `fit`.
        name: tells two callbacks apart: "ema" logs `val/ema_ksd_pvalue`.
        **options: passed to `KSDMetric`.

    >>> callback = KSDCallback(lambda module: module.flow, n_resamples=199)
    """

    result: TestResult | None = None
    _quantities = ("ksd_statistic", "ksd_pvalue")

    def _runs_the_model_at_the_end(self) -> bool:
        return self.options.get("resolution") is not None

    def _add(self, module: LightningModule, dataloader: int, x: Any, context: Any = None) -> None:
        metric, log = self._metric(module, dataloader)
        if DIVERGED not in log.codes:
            with surviving_divergence(self._model_in(module), log):
                require_numbers_as_weights(self._model_in(module))
                metric.update(x, context)

    def _finish(self, module: LightningModule, dataloader: int, processes: Processes) -> Values:
        metric, log = self._metric(module, dataloader)
        self.result = None
        if not any(processes.exchange(DIVERGED in log.codes, module.device)):
            with surviving_divergence(self._model_in(module), log):
                values = metric.compute()
                self.result = metric.result
                return values["statistic"], values["pvalue"]
        return math.inf, math.nan

    def _metric(self, module: LightningModule, dataloader: int) -> tuple[KSDMetric, AdviceLog]:
        if dataloader not in self._gathered:
            metric = KSDMetric(self._model_in(module), **{"progress": False} | self.options)
            self._gathered[dataloader] = metric.to(module.device), AdviceLog()
        return cast(tuple[KSDMetric, AdviceLog], self._gathered[dataloader])
