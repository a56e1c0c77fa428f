"""What the Lightning callbacks share: picking rows out of batches, the schedule, and the keys."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor

from .._runtime.errors import positive_int
from .._runtime.processes import Processes
from .._runtime.seeds import derive, seeded

Values = tuple[Any, ...]  # a value or None for each of a callback's `_quantities`


class ValidationCallback(Callback):
    """Feeds each dataloader's batches to `_add`, and logs what `_finish` makes of them."""

    name: str | None = None
    _quantities: tuple[str, ...]

    def __init__(
        self,
        model: Callable[[Any], Any] | None = None,
        batch: Callable[[Any], Any] | None = None,
        *,
        every_n_epochs: int = 1,
        name: str | None = None,
        **options: Any,
    ) -> None:
        if isinstance(model, torch.nn.Module) or not (model is None or callable(model)):
            raise TypeError("model must pick the model out, as in lambda module: module.flow.")
        if not (batch is None or callable(batch)):
            raise TypeError("batch must pick x out, as in lambda batch: batch['x'].")
        if not (name is None or (isinstance(name, str) and name)):
            raise ValueError(f"name must be a word, such as 'ema'; got {name!r}.")
        self.model = model
        self.batch = batch
        self.every_n_epochs = positive_int("every_n_epochs", every_n_epochs)
        self.name = name
        self.options = options
        self._reset()

    def _add(self, module: LightningModule, dataloader: int, x: Any, context: Any = None) -> None:
        raise NotImplementedError

    def _finish(self, module: LightningModule, dataloader: int, processes: Processes) -> Values:
        """What to log. All ranks call it, even with no batch."""
        raise NotImplementedError

    def _takes_dicts(self, module: LightningModule) -> bool:
        return False

    def _runs_the_model_at_the_end(self) -> bool:
        return True

    def _reset(self) -> None:
        self._weights: Tensor | None = None
        self._gathered: dict[int, Any] = {}  # by dataloader, what `_add` has kept of its batches
        self._error: Exception | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for other in trainer.callbacks:  # type: ignore[attr-defined]
            is_rival = isinstance(other, ValidationCallback) and other is not self
            if is_rival and (shared := set(self._keys("val")) & set(other._keys("val"))):
                raise ValueError(
                    f"Two callbacks would log {min(shared)!r}. Give each its own name, as in "
                    f"{type(self).__name__}(..., name='ema')."
                )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (trainer.check_val_every_n_epoch or 1) % self.every_n_epochs == 0:
            return
        for reader, key, period in _monitors(trainer):
            ours = any(key == own or key.startswith(f"{own}/") for own in self._keys("val"))
            if ours and period % self.every_n_epochs:
                raise ValueError(
                    f"{reader} reads {key!r} in epochs where every_n_epochs={self.every_n_epochs} "
                    "leaves it missing or out of date. Drop every_n_epochs, and pass "
                    f"check_val_every_n_epoch={self.every_n_epochs} to the Trainer."
                )

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._reset()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self._is_due(trainer) or self._error is not None:
            return
        # Noise that `batch` adds differs between batches and ranks, and repeats in each epoch.
        seed = derive(0, f"rank {trainer.global_rank}, dataloader {dataloader_idx}", batch_idx)
        if self._weights is None and self._runs_the_model_at_the_end():
            self._weights = _fingerprint(pl_module)
        try:
            with seeded(seed, pl_module.device):
                self._add(pl_module, dataloader_idx, *self._rows(batch, pl_module))
        except Exception as error:
            if trainer.world_size == 1:
                raise
            self._error = error  # raised on every rank when the epoch ends

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._is_due(trainer):
            return
        group = dist.group.WORLD if trainer.world_size > 1 else None
        processes = Processes(group, pl_module.device)
        stage = "test" if trainer.testing else "val"
        seen = processes.gather(lambda: self._dataloaders(pl_module), pl_module.device)
        for dataloader in sorted(set().union(*seen)):
            values = self._finish(pl_module, dataloader, processes)
            for key, value in zip(self._keys(stage, dataloader), values, strict=True):
                if value is not None:
                    pl_module.log(
                        key, value, sync_dist=True, reduce_fx="max", add_dataloader_idx=False
                    )
        self._reset()

    on_test_start = on_validation_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def _keys(self, stage: str, dataloader: int = 0) -> list[str]:
        prefix = "" if self.name is None else f"{self.name}_"
        suffix = f"/{dataloader}" if dataloader else ""
        return [f"{stage}/{prefix}{quantity}{suffix}" for quantity in self._quantities]

    def _is_due(self, trainer: Trainer) -> bool:
        if trainer.state.fn != "fit":
            return True
        on_schedule = (trainer.current_epoch + 1) % self.every_n_epochs == 0
        return on_schedule and not trainer.sanity_checking

    def _dataloaders(self, module: LightningModule) -> set[int]:
        if self._error is not None:
            raise self._error
        if self._weights is not None and not torch.equal(self._weights, _fingerprint(module)):
            raise ValueError(
                "The weights changed between the validation batches and the end of the epoch, as "
                f"when a callback swaps averaged weights back out. Put {type(self).__name__} "
                "before that callback in the Trainer's list."
            )
        return set(self._gathered)

    def _model_in(self, module: LightningModule) -> Any:
        return module if self.model is None else self.model(module)

    def _rows(self, batch: Any, module: LightningModule) -> tuple[Any, ...]:
        if self.batch is not None:
            rows = self.batch(batch)
            return tuple(rows) if isinstance(rows, tuple | list) else (rows,)
        if isinstance(batch, dict) and not self._takes_dicts(module):
            raise TypeError(
                f"The batch is a dict. Pick x out: {type(self).__name__}(batch=lambda b: b['x'])."
            )
        return (batch[0] if isinstance(batch, tuple | list) else batch,)


def _fingerprint(module: LightningModule) -> Tensor:
    sums = [parameter.detach().nansum().to(module.device) for parameter in module.parameters()]
    return torch.stack(sums).nan_to_num() if sums else torch.zeros(0, device=module.device)


def _monitors(trainer: Trainer) -> Iterator[tuple[str, str, int]]:
    """Whatever reads a logged value: its name, the key, and the epochs between its readings."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(key := getattr(callback, "monitor", None), str):
            period = callback.every_n_epochs if isinstance(callback, ModelCheckpoint) else 1
            yield type(callback).__name__, key, period or 1
    for config in trainer.lr_scheduler_configs:
        if config.reduce_on_plateau and config.monitor is not None:
            yield type(config.scheduler).__name__, config.monitor, config.frequency
