"""`KSDTest` as a Lightning callback."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer

from .._base.options import positive_int
from .._base.random import seeded
from ..gof import TestResult
from ..stein._ranks import Ranks
from ._metric import KSDMetric


class KSDCallback(Callback):
    """Tests the model on the validation or test rows, and logs the statistic and the p-value.

    The keys are `val/ksd_statistic` and `val/ksd_pvalue`, or `test/…`; a second dataloader's end
    in `/1`. The latest `TestResult` is in `result`. Training's random stream is left alone.
    A p-value that you look at every epoch is a monitor, not one test.

    Args:
        model: maps the `LightningModule` to the density model; None is the module itself.
        batch: maps a batch to x, or to (x, context); None takes it whole, or its first item.
        every_n_epochs: how often to test during `fit`.
        **options: passed to `KSDMetric`.
    """

    def __init__(
        self,
        model: Callable[[Any], Any] | None = None,
        batch: Callable[[Any], Any] | None = None,
        *,
        every_n_epochs: int = 1,
        **options: Any,
    ) -> None:
        if isinstance(model, torch.nn.Module):
            raise TypeError("model must pick the model out, as in lambda module: module.flow.")
        self.model, self.batch, self.options = model, batch, {"progress": False, **options}
        self.every_n_epochs = positive_int("every_n_epochs", every_n_epochs)
        self.result: TestResult | None = None
        self._metrics: dict[int, KSDMetric] = {}
        self._error: Exception | None = None

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._metrics, self._error = {}, None

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._is_due(trainer) and self._error is None:
            try:
                with seeded(0, pl_module.device):
                    self._metric(pl_module, dataloader_idx).update(*self._rows(batch))
            except Exception as error:
                if trainer.world_size == 1:
                    raise
                self._error = error  # raised on every rank when the epoch ends

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_due(trainer):
            return
        ranks = Ranks(dist.group.WORLD if trainer.world_size > 1 else None)
        stage = "test" if trainer.testing else "val"
        for index in sorted(set().union(*ranks.gather(self._dataloaders, pl_module.device))):
            metric = self._metric(pl_module, index)
            for name, value in metric.compute().items():
                key = f"{stage}/ksd_{name}" + (f"/{index}" if index else "")
                pl_module.log(key, value, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)
            self.result = metric.result
        self._metrics = {}

    on_test_start = on_validation_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def _is_due(self, trainer: Trainer) -> bool:
        if trainer.state.fn != "fit":
            return True
        return (
            not trainer.sanity_checking and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        )

    def _dataloaders(self) -> set[int]:
        if self._error is not None:
            raise self._error
        return set(self._metrics)

    def _metric(self, module: LightningModule, index: int) -> KSDMetric:
        if index not in self._metrics:
            model = module if self.model is None else self.model(module)
            self._metrics[index] = KSDMetric(model, **self.options).to(module.device)
        return self._metrics[index]

    def _rows(self, batch: Any) -> tuple[Any, ...]:
        if self.batch is not None:
            rows = self.batch(batch)
            return tuple(rows) if isinstance(rows, tuple | list) else (rows,)
        if isinstance(batch, dict):
            raise TypeError("The batch is a dict. Pick x out: KSDCallback(batch=lambda b: b['x']).")
        return (batch[0] if isinstance(batch, tuple | list) else batch,)
