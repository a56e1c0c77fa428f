"""`compare`, from top to bottom: the rows, the predictors, a score, and a ranking."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from .._data.checks import Observed, check_data, notes_on_rows
from .._data.tables import flatten_rows
from .._model.domain import OutsideSupportError
from .._predictors import kind_of, predictor_for
from .._predictors.base import Predictor, Request
from .._predictors.model import ModelPredictor
from .._predictors.sequences.predictor import SequencePredictor
from .._report.numbers import listing
from .._runtime.errors import Advice, FitError, one_of
from .._runtime.modules import plain_autograd
from .._runtime.seeds import Rng, draw_seed
from .._runtime.workspace import DEFAULT_MAX_MEMORY
from .ranking import Ranking, find_reversals, rank
from .result import Comparison
from .rows import Rows, blaming, rows_of_steps
from .scores import SCORES, choose, of_function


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
            One that cannot be fitted is left out, with a warning. False takes them as they stand.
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
    request = Request(
        model=None,
        x=x,
        fit=fit,
        context=context,
        mask=mask,
        by_row={"groups": groups, "weights": weights, "censored": censored},
        resolution=resolution,
        rounding=rounding,
        alpha=alpha,
        nan_policy=nan_policy,
        progress=progress,
        max_memory=max_memory,
        scoring=True,
        seed=draw_seed(rng),
    )
    return _compare(models, score, request)


@plain_autograd()
def _compare(models: Mapping[Any, Any], score: Any, request: Request) -> Comparison:
    predictors: list[Predictor] = []
    if callable(score):
        rows, losses = Rows.of(request), []
        for name, model in models.items():
            with blaming(name):
                losses.append(of_function(score, model, rows))
        score = getattr(score, "__name__", type(score).__name__)
    else:
        rows, predictors = _predictors_for(models, request)
        predictors = _those_that_fit(predictors, rows)
        models = dict.fromkeys(predictor.request.name for predictor in predictors)
        score, losses = choose(score, predictors, rows)
    by_name = dict(zip(models, losses, strict=True))
    ranking = rank(score, by_name, rows)
    check_data(_observed(rows, predictors, score, ranking), request.log)
    reversals = find_reversals(ranking, by_name, rows)
    return Comparison(
        score=score,
        scores=ranking.scores,
        differences=ranking.differences,
        best=next(iter(ranking.scores)),
        tied=ranking.tied,
        reversals=reversals,
        alpha=request.alpha,
        n_samples=ranking.n_scored,
        n_omitted=rows.sample.n_given - ranking.n_scored,
        unit=rows.unit,
        warnings=tuple(request.log.texts),
        notes=(*notes_on_rows(rows.given), *rows.notes, *_notes_on(predictors)),
        _advised=frozenset(request.log.codes),
    )


def _those_that_fit(predictors: list[Predictor], rows: Rows) -> list[Predictor]:
    """A family that cannot be fitted to these rows is left out, unless no model would remain."""
    errors: dict[Predictor, Exception] = {}
    for predictor in predictors:
        if isinstance(predictor, ModelPredictor) and predictor.estimator is not None:
            try:
                with blaming(predictor.request.name):
                    _ = predictor.parts
            except (FitError, OutsideSupportError) as error:
                errors[predictor] = error
    for cause in errors.values():
        if len(errors) == len(predictors):
            raise cause
        rows.advise(Advice("not scored", f"One model was left out, and has no score. {cause}"))
    return [predictor for predictor in predictors if predictor not in errors]


def _observed(rows: Rows, predictors: list[Predictor], score: str, ranking: Ranking) -> Observed:
    """Rows may follow their context, so it is the losses that must not depend on each other."""
    are_rows = rows.steps is None
    has_masses = bool(predictors) and score == "log" and rows.sample.grid is None and are_rows
    return Observed(
        rows.given,
        rows.request.seed,
        takes_groups=True,
        records=predictors[0].records if predictors else None,
        is_discrete=has_masses and all(predictors[0].masses()),
        series=flatten_rows(rows.sample.x)[ranking.kept] if are_rows else None,
        residuals=ranking.residuals,
    )


def _notes_on(predictors: list[Predictor]) -> list[str]:
    """Each once, after the names of the models that it is about."""
    owners: dict[str, list[Any]] = {}
    for predictor in predictors:
        for note in predictor.notes:
            owners.setdefault(note, []).append(predictor.request.name)
    return [f"{listing(names)}: {note[0].lower()}{note[1:]}" for note, names in owners.items()]


def _predictors_for(models: Mapping[Any, Any], request: Request) -> tuple[Rows, list[Predictor]]:
    """They share their rows, which are read once. If all predict sequences, a row is a step."""
    are_sequences = [kind_of(model) is SequencePredictor for model in models.values()]
    if any(are_sequences) and request.has("censored"):
        raise ValueError(
            "An Autoregressive takes no censored=, as later steps need the real values. Use mask= "
            "to end each sequence before its first censored step."
        )
    rows = None if all(are_sequences) else Rows.of(request)
    predictors: list[Any] = []
    for name, model in models.items():
        with blaming(name):
            own = replace(request, model=model, name=name)
            predictors.append(predictor_for(own, None if rows is None else rows.sample))
    return rows or rows_of_steps(predictors, request), predictors
