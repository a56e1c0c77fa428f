"""An `Autoregressive` as a source: one teacher-forced pass gives every step its companions."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...._data import Column, Sample, column_names, stated_grid
from ...checks import confidence
from ...checks.check import Check, DoesNotApply, Explain, Skip, Statistic
from ...findings.account import Account
from ...findings.labels import Labels, explain_label, ranks_view
from ...findings.views import View, make_view
from ...pool.picks import Picks
from ...pool.points import Pool
from ..request import Request
from ..source import Source
from .doubts import shared_errors, wrong_shift
from .history import History
from .hugging_face import token_names
from .improbable import check_single_steps, explain_density, name_steps
from .laws import is_language_model
from .running import device_for, run_model


class SequenceSource(Source):
    runs_apart = True
    history: History  # these two come with the pool
    labels: Labels

    def __init__(self, request: Request) -> None:
        _refuse_options(request)
        workspace = request.workspace(device_for(request))
        self.request = request
        self.run = run_model(request, workspace, self.count_companions)
        self.steps = self.run.parts[0]
        n, n_omitted = len(self.steps.x), self.run.n_omitted
        kept = torch.arange(n + n_omitted, device=workspace.device) < n if n_omitted else None
        sample = Sample(self.steps.x[:, 0], None, torch.float64, kept=kept)
        super().__init__(request, sample, f"{request.model!r}, taken as it stands")
        self.workspace = workspace
        self.of_tokens = self.steps.odds is not None
        self.token_name = token_names(request.model.model, request.x)
        count = len(self.steps.sequence.unique())
        self.notes.append(
            f"Each {'token' if self.of_tokens else 'step'} of the {count:,} "
            f"sequence{'s' if count > 1 else ''} is a row, given the steps before it."
        )
        if not is_language_model(request.model):  # which was shifted here
            workspace.advise(wrong_shift(self.steps))

    def pool(self) -> Pool:
        """The `context` check has its own view of the past. This one is for the separation."""
        pool = self._pool_of_tokens() if self.of_tokens else self._pool_of_numbers()
        past = self.history.summary()
        columns = tuple(Column(f"past{index}") for index in range(past.shape[1]))
        return replace(
            pool,
            context=torch.cat([self.steps.context, past], 1),
            context_columns=pool.context_columns + columns,
        )

    def adapt(self, check: Check) -> Check:
        with_picks = partial(replace, check, needs=(Picks,))
        if check.name == "context":
            return with_picks(run=partial(self._check_context, check))
        if check.name == "outliers" and self._has_density():
            run = partial(check_single_steps, self.history.pool, self.steps, self.token_name)
            return replace(check, needs=(), run=run)
        if check.name == "stein":
            return _skipped(check, "the steps are compared with draws")
        if not self.of_tokens:
            return check
        if check.name == "confidence":
            rivals = [self.history.explain_repetition]
            return with_picks(run=partial(confidence.statistics, self.labels, rivals=rivals))
        if check.name == "values":
            return with_picks(run=self._check_single_tokens)
        return _skipped(check, "tokens are not numbers")

    def explain(self, check: str, usual: Explain) -> Account:
        return explain_density(self.history.pool, self.steps) if check == "density" else usual()

    def overview(self) -> list[View]:
        if self.of_tokens:
            return [ranks_view(self.labels), *self.history.overview()]
        errors = self.history.errors[..., 0]
        label = f"{self.history.pool.names[0]} less the model's mean"
        return [make_view((label,), errors[:, 0], errors[:, 1:]), *self.history.overview()]

    def _pool_of_numbers(self) -> Pool:
        request, x = self.request, self.steps.x
        shape = self.run.event_shape
        names = column_names(None, "x", shape) if x.shape[2] > 1 else ("x",)
        grid = stated_grid(x[:, 0], request.resolution, request.rounding, names)
        if grid is not None:
            x[:, 0] = replace(grid, rounding="nearest").record(x[:, 0])
            x[:, 1:] = grid.record(x[:, 1:])
        self.sample = replace(self.sample, columns=names, grid=grid)
        log_density = self.steps.log_p.clamp(-1e100, 1e100) if self._has_density() else None
        pool = self._pool(x, event_shape=shape or (1,), log_density=log_density, unit="steps")
        if all(column.kind == "count" for column in pool.columns):
            # Against the exact moments, excess zeros would be told as a wider spread.
            pool = replace(pool, predicted=None)
        self.history = History(pool, self.steps)
        self.workspace.advise(shared_errors(self.steps, self.history.scores[:, 0, 0]))
        return pool

    def _pool_of_tokens(self) -> Pool:
        """The checks see each token's log loss. The separation sees two more numbers."""
        steps = self.steps
        assert steps.odds is not None and steps.repeats is not None
        if self.request.resolution is not None:
            raise ValueError("resolution= is for rounded numbers, and these steps are tokens.")
        pool = self._pool(steps.x, columns=(Column("the log loss"),), unit="tokens")
        self.history = History(pool, steps)
        self.labels = Labels(
            pool, steps.odds, self.token_name, (), "token", partial(name_steps, steps)
        )
        more = torch.stack([steps.repeats, _times_seen(steps.odds.labels).log1p()], -1)
        return replace(
            pool,
            x=torch.cat([pool.x, more], -1),
            columns=(*pool.columns, Column("repeats"), Column("times seen")),
            event_shape=(3,),
            predicted=None,
        )

    def _pool(self, x: Tensor, **own: object) -> Pool:
        steps = self.steps
        context = steps.context if steps.context.numel() else None
        given = replace(self.sample, context=context, context_names=self.run.context_names)
        return self.pool_of(
            x,
            positions=steps.sequence,
            conditional=True,
            context=context,
            context_columns=given.context_columns(),
            predicted=steps.predicted,
            **own,
        )

    def _has_density(self) -> bool:
        """The density at a rounded value is not the probability of recording it."""
        return self.request.resolution is None and not self.steps.log_p.isnan().any()

    def _check_context(self, usual: Check, picks: Picks) -> list[Statistic]:
        found = self.history.statistics(picks)
        try:
            more = usual.run(self.history.pool, picks)
        except Skip:
            return found
        assert isinstance(more, list)
        return found + [replace(part, weight=part.weight / 2) for part in more]

    def _check_single_tokens(self, picks: Picks) -> list[Statistic]:
        labels = self.labels
        z = picks.z_scores(lambda rows: labels.is_common(rows).float(), len(labels.common))
        return [Statistic(z.square().amax(1), 0.5, partial(explain_label, labels))]


def _refuse_options(request: Request) -> None:
    if request.fit not in (None, False):
        raise ValueError(
            "An Autoregressive is taken as it stands. Train it yourself, criticize it on sequences "
            "that it was not trained on, and leave fit= out."
        )
    if request.features:
        raise ValueError(
            "features= needs whole sequences from the model, and an Autoregressive draws only one "
            "step ahead. Generate some sequences, and pass them as Generated(sequences)."
        )
    if request.groups is not None:
        raise ValueError(
            "An Autoregressive takes no groups=: it allows for dependence within each sequence. If "
            "sequences depend on each other, use mask= to keep one of each group."
        )


def _skipped(check: Check, reason: str) -> Check:
    def run() -> list[Statistic]:
        raise DoesNotApply(reason)

    return replace(check, needs=(), run=run)


def _times_seen(tokens: Tensor) -> Tensor:
    """For each of the (n, slots) tokens, how many of the data's earlier rows hold it."""
    n = len(tokens)
    keys = tokens * n + torch.arange(n, device=tokens.device)[:, None]
    ordered = keys[:, 0].sort().values
    return (torch.searchsorted(ordered, keys) - torch.searchsorted(ordered, tokens * n)).double()
