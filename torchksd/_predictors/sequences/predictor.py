"""An `Autoregressive`: each step is a row, given the steps before it."""

from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from ..._data.repeats import Records
from ..._data.sample import Sample
from ..._data.tables import flatten_rows
from ..base import Parts, Predictor, Request, UnavailableError
from .advice import whole_sequences, wrong_shift
from .hugging_face import is_language_model
from .reading import Batch
from .running import device_for, read_sequences, run_model


class SequencePredictor(Predictor):
    runs_apart = True
    refuses: ClassVar[Mapping[str, str]] = {
        "fit": "An Autoregressive is taken as it stands. Train it yourself, criticize it on "
        "sequences that it was not trained on, and leave fit= out.",
        "features": "features= needs whole sequences from the model, and an Autoregressive draws "
        "only one step ahead. Generate some sequences, and pass them as Generated(sequences).",
        "groups": "An Autoregressive takes no groups=: it allows for dependence within each "
        "sequence. If sequences depend on each other, use mask= to keep one of each group.",
        **dict.fromkeys(
            ("weights", "censored"),
            "An Autoregressive takes no weights= or censored=. Pass the law of each step as a "
            "Distribution with one member for each row, which takes both.",
        ),
    }

    def __init__(
        self, request: Request, sample: Sample | None = None, batches: list[Batch] | None = None
    ) -> None:
        """Beside other kinds of model it gets their `sample`, in which a row is a sequence."""
        workspace = request.workspace_on(device_for(request))
        self.batches = read_sequences(request, workspace) if batches is None else batches
        self.run = run_model(request, self.batches, workspace)
        self.steps = self.run.parts[0]
        self.of_tokens = self.steps.odds is not None
        self.picked: Tensor | None = None  # the step that each row is, unless rows are sequences
        if sample is None:
            n, n_omitted = len(self.steps.x), self.run.n_omitted
            kept = torch.arange(n + n_omitted, device=workspace.device) < n if n_omitted else None
            sample = Sample(self.steps.x[:, 0], kept=kept)
        super().__init__(request, sample)
        self.method = f"{request.model!r}, taken as it stands"
        if not (self.run.was_shifted or is_language_model(request.model)):
            workspace.advise(wrong_shift(self.steps))

    def keys(self) -> Tensor:
        """A number for each step, on which two models agree."""
        return self.steps.sequence * 2**32 + self.steps.step

    def find(self, keys: Tensor) -> Tensor:
        """The places of some steps among its own."""
        ordered, order = self.keys().to(keys).sort()
        return order[torch.searchsorted(ordered, keys)]

    def records(self) -> Records:
        return whole_sequences(self.steps)

    def require_draws(self) -> None:
        if self.of_tokens:
            raise UnavailableError("predicts tokens, which are not numbers")
        if self.picked is None:
            raise UnavailableError("draws only one step ahead, where the others draw whole rows")

    def draws(self, count: int) -> Parts:
        assert self.picked is not None
        for rows in self.parts_of(self.steps.x.shape[1]):
            yield rows, self.steps.x[self.picked[rows].to(self.steps.x.device), 1:].to(rows.device)

    def masses(self) -> tuple[bool, ...]:
        steps = self.steps
        if steps.log_p[:, 0].isnan().any():
            raise UnavailableError("has no normalised density")
        is_mass = self.of_tokens or not steps.x[:, 1:].frac().any()
        if self.request.resolution is not None and not is_mass:
            raise UnavailableError("has no probability for a rounded step")
        cells = flatten_rows(self.sample.x)
        counted = cells.numel() if self.sample.mask is None else int(self.sample.mask.sum())
        if self.picked is None and counted != steps.x[self._in_sample(), 0].numel():
            raise UnavailableError("does not predict every step (leave the others out with mask=)")
        return (is_mass,) * cells.shape[1]

    def log_likelihood(self) -> Tensor:
        values = self.steps.log_p[:, 0].to(self.sample.x)
        if self.picked is not None:
            return values[self.picked]
        used = self._in_sample().to(values.device)
        sequences = self.steps.sequence.to(used.device)[used]
        rows = torch.searchsorted(self.sample.positions(), sequences)
        return values.new_zeros(len(self.sample)).index_add_(0, rows, values[used])

    def _in_sample(self) -> Tensor:
        """Which steps are of a sequence that is one of the rows."""
        return torch.isin(self.steps.sequence, self.sample.positions().to(self.steps.sequence))
