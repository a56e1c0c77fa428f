"""A predictor: one kind of model on its rows, with all that `criticize` and `compare` ask of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._data.checks import Records
from .._data.reading import Codebook, Options, read_sample, with_whole_numbers
from .._data.sample import Sample, join_samples, with_fields, with_scaled_weights
from .._data.tables import flatten_rows
from .._runtime.errors import probability
from .._runtime.processes import ONE_PROCESS, Processes
from .._runtime.seeds import derive, generator
from .._runtime.workspace import AdviceLog, Workspace, split
from .density import Density
from .noising import Noising

MOST_RESAMPLES = 10**6
MOST_COMPANIONS = 20
FEWEST_COMPANIONS = 4
MOST_NUMBERS = 2**21
MOST_SCORED_DRAWS = 128  # for each row
_MOST_POINTS = 2**18  # with more in all, rows get fewer companions
_NUMBERS_PER_PART = 2**20  # fixed, so that the memory budget does not change the draws

Parts = Iterator[tuple[Tensor, Tensor]]  # the numbers of k rows, and (k, count, d) values for them


class Batches(list[tuple[Any, Any]]):
    """One process's validation batches, each as (x, context). There may be none."""


@dataclass(kw_only=True)
class Request(Options):
    """The arguments of one call. Those that hold rows are as the user gave them."""

    most_resamples = MOST_RESAMPLES
    nan_policies = ("raise", "omit", "keep")

    model: Any
    x: Any
    seed: int
    name: Any = None  # the model's, if it is one of several
    context: Any = None
    mask: Any = None
    by_row: Mapping[str, Any] = field(default_factory=dict)  # the arguments of `with_fields`
    fit: Any = None
    features: Mapping[str, Callable[..., Any]] | None = None
    checks: tuple[str, ...] | None = None
    tolerance: float | None = None
    scoring: bool = False  # the model is to be scored, and not tested
    monitoring: bool = False  # in a training loop: few draws, and no findings
    needs_scores: bool = False  # a KSD test follows, and shares the pass through the model
    processes: Processes = ONE_PROCESS  # if there are several, x is this one's `Batches`
    log: AdviceLog = field(default_factory=AdviceLog)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None:
            self.tolerance = probability("tolerance", self.tolerance)

    def has(self, option: str) -> bool:
        """Whether the user passed it."""
        value = {**vars(self), **self.by_row}.get(option)
        return value is not None and value is not False

    def read(
        self, device: torch.device | None = None, processes: Processes = ONE_PROCESS
    ) -> Sample:
        """The rows of all these processes. Input that has no device of its own goes to `device`."""
        with processes.failing_together():
            own = self._own_rows(device)
            sample = with_scaled_weights(join_samples(processes.exchange(own, own.x.device)))
        self.log.keep(sample.advice)
        return self.with_grid(replace(sample, given_device=own.given_device), self.log.advise)

    def _own_rows(self, device: torch.device | None) -> Sample:
        omit, keep = self.nan_policy == "omit", self.nan_policy == "keep"
        sample = read_sample(
            self.x, self.context, omit=omit, keep=keep, labels=True, mask=self.mask, device=device
        )
        sample = replace(sample, x=sample.x.contiguous())  # the layout would order a chain's noise
        return with_fields(with_whole_numbers(sample), **self.by_row)

    def with_fields(self, sample: Sample) -> Sample:
        sample = with_scaled_weights(with_fields(sample, **self.by_row))
        self.log.keep(sample.advice)
        return sample

    def workspace_on(self, device: torch.device) -> Workspace:
        """When several models are scored, a bar for each one's draws would only mislead."""
        return Workspace(device, self.max_memory, self.progress and not self.scoring, self.log)

    def count_companions(self, n: int, d: int) -> int:
        """m companions keep the share m / (m + 1) of the information in the rows."""
        most = FEWEST_COMPANIONS if self.monitoring else MOST_COMPANIONS
        affordable = min(_MOST_POINTS // n, MOST_NUMBERS // (n * d)) - 1
        return max(FEWEST_COMPANIONS, min(most, affordable))

    def count_stored_draws(self, sample: Sample) -> int:
        """For each row, if they are all made at once."""
        most = MOST_SCORED_DRAWS if self.scoring else MOST_COMPANIONS
        return max(FEWEST_COMPANIONS, min(most, MOST_NUMBERS // sample.x.numel()))


class Companions(NamedTuple):
    """Each row beside the model's draws for it."""

    x: Tensor  # (n, 1 + count, d), with the row first
    conditional: bool = True  # each row has a law of its own
    predicted: Tensor | None = None  # (n, 2, d): that law's centre and spread, if they are known
    kept: Tensor | None = None  # the rows that can be used, if not all


class UnavailableError(Exception):
    """A predictor cannot answer some question. The text follows the model's name."""


class Predictor:
    """A subclass answers the questions that its kind of model can, and inherits the rest.

    One that can be drawn from needs only `require_draws` and `draws`. It then has every check on
    draws in `criticize`, and the CRPS, the energy score and the pinball loss in `compare`.

    Attributes:
        runs_apart: whether it takes `Batches`, and runs the model on those alone.
        holds_outputs: whether it has only predictions, which were made on who knows what rows.
        refuses: the error for each option of `criticize` that it cannot use.
        n_left_out: how many of the sample's rows it has no usable output for.
        noise_of_quantiles: the variance that they add to a loss, if the rows share their draws.
        noise_of_fit: the variance that a fit to the other rows adds to the mean log loss.
        method: the model's name, and whether it was fitted.
        notes: what the result should say of how the model was used.
    """

    runs_apart: ClassVar[bool] = False
    holds_outputs: ClassVar[bool] = False
    refuses: ClassVar[Mapping[str, str]] = {
        "fit": "This kind of model cannot be fitted here. Leave fit= out.",
        "censored": "This kind of model takes no censored=. Pass its draws as Ensemble(draws).",
    }
    n_left_out = 0
    noise_of_quantiles = 0.0
    noise_of_fit = 0.0

    def __init__(self, request: Request, sample: Sample | None = None) -> None:
        """Several models may share one `sample`. Without one, it reads the request's."""
        self.request = request
        self.sample = request.read(self.device_for(request)) if sample is None else sample
        self.workspace = request.workspace_on(self.sample.x.device)
        self.method = type(request.model).__name__
        self.notes: list[str] = []

    @staticmethod
    def device_for(request: Request) -> torch.device | None:
        """Where rows go that have no device of their own."""
        return None

    @cached_property
    def codebook(self) -> Codebook:
        """It reads the model's outputs in the data's terms."""
        return Codebook(self.sample)

    def generator(self, stream: str) -> torch.Generator:
        return generator(derive(self.request.seed, stream), self.sample.x.device)

    def parts_of(self, count: int, rows: Tensor | None = None) -> list[Tensor]:
        """These rows, or all, in parts that are small enough to hold `count` values for each."""
        n, d = flatten_rows(self.sample.x).shape
        rows = torch.arange(n, device=self.sample.x.device) if rows is None else rows
        return [rows[part] for part in split(len(rows), _NUMBERS_PER_PART // (count * d))]

    def records(self) -> Records:
        """The units that are taken to be independent, to be searched for copies."""
        return Records.of(self.sample)

    # Draws.

    def require_draws(self) -> None:
        raise UnavailableError("has no draws")

    def draws(self, count: int) -> Parts:
        """Each row's own draws; `count` of them, if the model can make as many as we like."""
        raise NotImplementedError

    def shared_draws(self) -> Tensor | None:
        """(N, d) draws that serve every row, in place of `draws`."""
        return None

    def companions(self) -> Companions:
        """If the model is right, a row cannot be told from its companions."""
        data = flatten_rows(self.sample.x)
        count = self.request.count_companions(*data.shape)
        x = data[:, None].repeat(1, 1 + count, 1)
        for rows, draws in self.draws(count):
            x[rows, 1:] = draws
        return Companions(x)

    def label_columns(self) -> Tensor | None:
        """Which columns the model knows to have no order."""
        return None

    # The likelihood.

    def masses(self) -> tuple[bool, ...]:
        """For each column, whether the model gives it a probability, and not a density."""
        raise UnavailableError("has no normalised density")

    def log_likelihood(self) -> Tensor:
        """Of each row as it was recorded. `masses` has been asked first."""
        raise NotImplementedError

    # Quantiles.

    def levels(self) -> set[float] | None:
        """Those at which it has quantiles; None for any."""
        self.require_draws()
        return None

    def has_exact_quantiles(self) -> bool:
        """At every level."""
        return False

    def quantiles(self, levels: Tensor) -> Parts | None:
        """None if they have to be estimated from the draws."""
        return None

    # Gradients in x.

    def smooth_parts(self) -> list[tuple[Density, Tensor]]:
        """A density with a smooth score, and the rows that it is for. There may be several."""
        raise UnavailableError("has no gradient in x")

    def noising(self) -> Noising:
        raise UnavailableError("is not a Denoiser")
