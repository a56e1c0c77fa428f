"""`compare`, from top to bottom: the rows, the entrants, a score, and a ranking."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from .._criticism.sources.denoiser.source import DenoiserSource
from .._criticism.sources.sequences import SequenceSource
from .._data.recording import parse_resolution
from .._report.numbers import listing
from .._runtime.errors import ReliabilityWarning
from .._runtime.memory import DEFAULT_MAX_MEMORY, Workspace, parse_memory
from .._runtime.modules import plain_autograd
from .._runtime.options import one_of, probability
from .._runtime.processes import ONE_PROCESS, Processes
from .._runtime.seeds import Rng, draw_seed
from ..families import Autoregressive, Denoiser, Ensemble, Generated, Quantiles
from ..families._by_row import can_take_by_row, law_of_rows
from .entrants import (
    CellwiseEntrant,
    DenoiserEntrant,
    EnsembleEntrant,
    Entrant,
    GeneratedEntrant,
    ModelEntrant,
    QuantileEntrant,
    SequenceEntrant,
    blaming,
    cellwise_support,
    rows_of_steps,
)
from .ranking import rank
from .result import Comparison
from .reversals import find_reversals
from .rows import Rows, SharedRequest, read_rows
from .scores import SCORES, NoScoreError, choose, of_function

_ENTRANTS: dict[type, Any] = {
    Autoregressive: SequenceEntrant,
    Denoiser: DenoiserEntrant,
    Ensemble: EnsembleEntrant,
    Generated: GeneratedEntrant,
    Quantiles: QuantileEntrant,
}


def compare(
    models: Mapping[Any, Any],
    x: Any,
    *,
    score: str | Callable[..., Any] | None = None,
    fit: bool | None = None,
    context: Any = None,
    mask: Any = None,
    groups: Any = None,
    weights: Any = None,
    censored: Any = None,
    resolution: Any = None,
    rounding: str = "nearest",
    alpha: float = 0.05,
    rng: Rng = None,
    nan_policy: str = "raise",
    progress: bool = True,
    max_memory: float | str = DEFAULT_MAX_MEMORY,
) -> Comparison:
    """Which model predicts these data best, by how much, and where?

    Each model gets a proper score on each row, which only the true law can expect to minimise
    (Gneiting and Raftery, JASA, 2007). The differences are paired by row.

    Args:
        models: by name, anything that `criticize` takes. None may have been trained on x.
        x: the rows, as for `criticize`.
        score: "log", "crps", "energy", "pinball", "denoising" or "hyvarinen"; None takes the first
            of those that all the models allow. Or your own `score(model, x)`, or
            `score(model, x, context)`, which returns a loss for each row.
        fit: None fits the library's own families, and scores each row by a fit to other rows.
            False takes them as they stand, like any other model.
        context: what the models are conditioned on. The result tells where in it a rival wins.
        mask: booleans in the shape of x: the cells, or the steps of a sequence, that count.
        groups: a label for each row or sequence. Those of one group may be dependent.
        weights: how much of the population each row or sequence stands for, on any scale.
        censored: in the shape of x. True or 1 says that the real value lies above the recorded
            one, and −1 below. Only the log score allows for it.
        resolution, rounding, nan_policy, progress, max_memory: as for `criticize`.
        alpha: all the differences lie in their intervals with chance 1 − alpha.
        rng: an int or a `torch.Generator`; None follows `torch.manual_seed`.

    >>> from torch.distributions import Normal
    >>> x = torch.randn(300, generator=torch.Generator().manual_seed(0))
    >>> result = compare({"wide": Normal(0.0, 2.0), "right": Normal(0.0, 1.0)}, x)
    >>> result.score, result.best, result.tied
    ('log', 'right', ('right',))
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            "models must be a dict of one or more models by name, as in compare({'flow': flow, "
            f"'mixture': mixture}}, x); got {'none' if models == {} else type(models).__name__}."
        )
    if not (score is None or callable(score)):
        one_of("score", score, SCORES)
    if not (fit is None or fit is False):
        raise ValueError(
            f"fit must be None or False; got {fit!r}. Train a model of your own on other rows."
        )
    request = SharedRequest(
        model=None,
        x=x,
        fit=fit,
        context=context,
        mask=mask,
        alpha=probability("alpha", alpha),
        progress=bool(progress),
        **_checked(resolution, rounding, nan_policy, max_memory),
        seed=draw_seed(rng),
    )
    given = {"groups": groups, "weights": weights, "censored": censored}
    return _compare(models, score, request, given)


@plain_autograd()
def monitor_score(
    model: Any,
    x: Any,
    *,
    context: Any = None,
    resolution: Any = None,
    rounding: str = "nearest",
    rng: Rng = 0,
    nan_policy: str = "raise",
    max_memory: float | str = DEFAULT_MAX_MEMORY,
    processes: Processes = ONE_PROCESS,
) -> float | None:
    """For a training loop: one model's score as it stands, or None if it has none."""
    request = SharedRequest(
        model=model,
        x=x,
        fit=False,
        context=context,
        monitoring=True,
        processes=processes,
        **_checked(resolution, rounding, "keep" if nan_policy == "keep" else "omit", max_memory),
        seed=draw_seed(rng),
    )
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        if _kind_of(model) is DenoiserEntrant:  # its source joins the batches of all the processes
            sample = DenoiserSource(replace(request, checks=())).sample
            request = replace(request, x=sample.x, context=sample.context, sample=sample)
        rows, entrants = _enter({"model": model}, request, {})
        try:
            values = choose(None, entrants, rows)[1][0].values
        except NoScoreError:
            return None
    return float(values.nanmean())


@plain_autograd()
def _compare(
    models: Mapping[Any, Any], score: Any, request: SharedRequest, given: Mapping[str, Any]
) -> Comparison:
    entrants: list[Entrant] = []
    if callable(score):
        rows, losses = _read(request, given), []
        for name, model in models.items():
            with blaming(name):
                losses.append(of_function(score, replace(request, model=model), rows))
        score = getattr(score, "__name__", type(score).__name__)
    else:
        rows, entrants = _enter(models, request, given)
        score, losses = choose(score, entrants, rows)
    by_name = dict(zip(models, losses, strict=True))
    ranking = rank(score, by_name, rows, request)
    reversals = find_reversals(ranking, by_name, rows, request)
    return Comparison(
        score=score,
        scores=ranking.scores,
        differences=ranking.differences,
        best=next(iter(ranking.scores)),
        tied=ranking.tied,
        reversals=reversals,
        alpha=request.alpha,
        n_samples=ranking.n_scored,
        n_omitted=len(rows.sample) + rows.sample.n_omitted - ranking.n_scored,
        unit=rows.unit,
        warnings=tuple(request.shared.warnings),
        notes=(*rows.notes, *_notes_on(entrants)),
        _advised=frozenset(request.shared.advised),
    )


def _notes_on(entrants: list[Entrant]) -> list[str]:
    """Each once, after the names of the models that it is about."""
    notes = dict.fromkeys(note for entrant in entrants for note in entrant.notes)
    return [f"{listing([e.name for e in entrants if note in e.notes])}: {note}" for note in notes]


def _read(request: SharedRequest, given: Mapping[str, Any]) -> Rows:
    rows = read_rows(request.read(), request, given)
    if len(rows.sample) < 2:
        raise ValueError(f"compare needs at least 2 rows; got {len(rows.sample)} that can be used.")
    return rows


def _enter(
    models: Mapping[Any, Any], request: SharedRequest, given: Mapping[str, Any]
) -> tuple[Rows, list[Entrant]]:
    sequences = {}
    for name, model in models.items():
        if _kind_of(model) is SequenceEntrant:
            if given.get("censored") is not None:
                raise ValueError(
                    "An Autoregressive takes no censored=, as later steps need the real values. "
                    "Use mask= to end each sequence before its first censored step."
                )
            with blaming(name):
                sequences[name] = SequenceSource(replace(request, model=model))
    if len(sequences) == len(models):
        rows = rows_of_steps(list(sequences.values()), request, given)
    else:
        rows = _read(request, given)
    entrants: list[Entrant] = []
    for name, model in models.items():
        own = replace(request, model=model, sample=rows.sample)
        with blaming(name):
            if name in sequences:
                entrants.append(SequenceEntrant(name, own, rows, sequences[name]))
            else:
                entrants.append(_entrant(name, own, rows))
    return rows, entrants


def _entrant(name: Any, request: SharedRequest, rows: Rows) -> Entrant:
    model, kind = request.model, _kind_of(request.model)
    law = law_of_rows(model, rows.sample)
    if law is not None and cellwise_support(law) is not None:
        return CellwiseEntrant(name, request, rows, law)
    if law is not None and not can_take_by_row(model):
        return EnsembleEntrant(name, request, rows)
    entrant: Entrant = kind(name, request, rows)
    return entrant


def _kind_of(model: Any) -> Any:
    return next((own for kind, own in _ENTRANTS.items() if isinstance(model, kind)), ModelEntrant)


def _checked(
    resolution: Any, rounding: str, nan_policy: str, max_memory: float | str
) -> dict[str, Any]:
    return {
        "resolution": parse_resolution(resolution, rounding),
        "rounding": rounding,
        "n_resamples": 1,
        "nan_policy": one_of("nan_policy", nan_policy, ("raise", "omit", "keep")),
        "max_memory": parse_memory(max_memory),
        "shared": Workspace(torch.device("cpu"), max_memory),
    }
