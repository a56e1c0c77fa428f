"""`criticize` as a Lightning callback."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from .._base import Processes, Rng, draw_seed
from .._data import as_rows
from ..criticism import Criticism, monitor
from ._validation import ValidationCallback

Batch = tuple[Tensor, Tensor | None]  # x, and its context


class CriticismCallback(ValidationCallback):
    """Logs a number that falls as the model improves, on the validation or test rows.

    `val/separation` is the chance that a discriminant ranks a row above a draw of the model: 0.5
    for a perfect model, and 1 for a useless one. It needs no likelihood, and compares checkpoints,
    so `ModelCheckpoint` and `EarlyStopping` can monitor it, with `mode="min"`.
    `val/criticism_pvalue` says whether any fault can still be seen; looked at every epoch, it is
    a monitor, not one test.

    In `test` the keys are `test/…`; a second dataloader's end in `/1`. The latest `Criticism` is
    in `result`. It uses fewer draws than `criticize` and has no findings: call `criticize` on the
    chosen checkpoint for those. Training's random stream is left alone.

    Args:
        model: maps the `LightningModule` to any model that `criticize` takes, except one with
            only a score; None is the module itself. The model is taken as it stands.
        batch: maps a batch to x, or to (x, context); None takes it whole, or its first item.
        every_n_epochs: how often to run during `fit`.
        name: tells two callbacks apart: "ema" logs `val/ema_separation`.
        rng: the seed of every epoch, so that checkpoints meet the same random features.
        **options: `n_resamples`, `resolution`, `rounding`, `nan_policy` and `max_memory`, as for
            `criticize`.

    >>> from lightning.pytorch.callbacks import ModelCheckpoint
    >>> callbacks = [
    ...     CriticismCallback(lambda module: module.flow),
    ...     ModelCheckpoint(monitor="val/separation", mode="min"),
    ... ]
    """

    _quantities = ("separation", "criticism_pvalue")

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
        known = inspect.signature(monitor).parameters.keys() - {"model", "x", "context", "rng"}
        if unknown := options.keys() - known:
            raise TypeError(
                f"CriticismCallback has no option {min(unknown)!r}; it takes {sorted(known)}."
            )
        super().__init__(model, batch, every_n_epochs, name, {"rng": draw_seed(rng), **options})
        self.result: Criticism | None = None

    def _reset(self) -> None:
        super()._reset()
        self._batches: dict[int, list[Batch]] = {}

    def _add(self, module: LightningModule, dataloader: int, x: Any, context: Any = None) -> None:
        given = None if context is None else _kept(context, "context", module.device)
        self._batches.setdefault(dataloader, []).append((_kept(x, "x", module.device), given))

    def _finish(
        self, module: LightningModule, dataloader: int, processes: Processes
    ) -> tuple[Any, ...]:
        shards = processes.gather(lambda: self._batches.get(dataloader, []), module.device)
        rows, contexts = zip(*(batch for shard in shards for batch in shard), strict=True)
        context = None if contexts[0] is None else torch.cat(contexts)
        report = monitor(self._model_in(module), torch.cat(rows), context=context, **self.options)
        if math.isnan(report.separation):
            raise ValueError(
                "Separation needs draws or a density, and this model gives only a score. Give it "
                "a sampler: Score(net, sample=lambda net, n: ...)."
            )
        self.result = report
        return report.separation, report.pvalue


def _kept(data: Any, name: str, device: torch.device) -> Tensor:
    """A copy, since a dataloader may reuse its buffer."""
    return as_rows(data, name)[0].detach().to(device, copy=True)
