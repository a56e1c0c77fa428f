"""An `Autoregressive` on its sequences."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from inspect import ismethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..._data.checks import Records
from ..._data.loaders import row_numbers
from ..._data.sample import Sample
from ..._data.tables import Names, flatten_rows
from ..._runtime.devices import working_device
from ..._runtime.errors import INPUT_ERRORS, Advice, trial
from ..._runtime.guard import checked_arguments
from ..._runtime.modules import unwrapped
from ..._runtime.objects import device_of, input_device
from ..._runtime.seeds import derive, generator, seeded
from ..._runtime.workspace import Progress, Workspace, split
from ...families import Autoregressive
from ..base import Parts, Predictor, Request, UnavailableError
from ..odds import joined
from . import hugging_face
from .advice import cut_laws, whole_sequences, wrong_shift
from .hugging_face import is_language_model
from .laws import Laws, Logits, call, require_ids, require_no_decoder
from .reading import IGNORED, Batch, left_out_tokens, one_text_a_row, read_batches
from .steps import Profiles, Steps, number_steps, profile_steps, token_steps

_FEWEST_STEPS = 5
_MOST_PROFILES = 2**13
_NUMBERS_PER_CALL = 2**26  # of logits; fixed, so that the memory budget does not change the draws
_NUMBERS_PER_STEP = 256  # at least, for what a model holds while it runs
_PREFIXES = (5, 61, 509)  # steps, from the first that counts. They fit no block size
_HARMLESS = 0.01  # a change in the laws, by total variation, that few samples could show
_SERIES_STEPS = 16  # of a series, so many are kept and as many changed
_ROUNDING = 1e-3
# A trial may fail where the real call does not: a model may need one width, or whole images.
_FAILED_TRIAL = (TypeError, *INPUT_ERRORS)
_NOT_CAUSAL = (
    "The model's laws change when later tokens are cut off, so one pass does not give the "
    "law of each token after those before it. Its attention may not be causal, as BERT's "
    "is not without is_decoder=True, or the texts may be longer than it was made for. If "
    "it is meant to be so, pass the last logits of each prefix, as a tensor (n, T, V)."
)
_SEES_LATER_STEPS = Advice(
    "later steps",
    "The laws change when later steps do, so the model sees what it should "
    "predict, and the verdict cannot be trusted. Look for a missing causal mask, "
    "a layer that runs both ways, or scaling by the whole sequence.",
)


# --------------------------------------------------------------------------------------------------
# Running the model over the sequences, so that each law depends only on the steps before it.
#
# One forward pass gives every step's law. With several processes, each takes its own sequences.
# --------------------------------------------------------------------------------------------------


@dataclass
class SequenceRun:
    """What is kept of the passes. The logits themselves are far too large to keep."""

    parts: list[Steps] = field(default_factory=list)
    n_sequences: int = 0
    n_omitted: int = 0
    event_shape: tuple[int, ...] = ()
    context_names: Names = None
    context_codings: dict[int, Any] | None = None
    left_out: list[int] = field(default_factory=list)  # tokens that never count
    profiles: list[Profiles] = field(default_factory=list)  # of some steps, to name the decoder
    was_shifted: bool = False  # by us, so the user cannot have done it wrongly


def device_for(request: Request) -> torch.device:
    """The model's. A plain function has none, so there it is the data's."""
    family = request.model
    if family.is_stored:
        return device_of(getattr(family.model, "logits", family.model))
    x = request.x["input_ids"] if "input_ids" in getattr(request.x, "keys", tuple)() else request.x
    own = input_device(family.model)
    if own is not None and (isinstance(family.model, nn.Module) or ismethod(family.model)):
        return own
    return x.device if isinstance(x, Tensor) else own or torch.device("cpu")


def read_sequences(request: Request, workspace: Workspace) -> list[Batch]:
    """This process's, all at once: which tokens are masked shows only in the whole of them."""
    family = request.model
    batches = list(read_batches(request, workspace, hugging_face.has_encoder(family)))
    if family.is_stored and len(batches) > 1:
        raise ValueError(
            "Laws that were computed beforehand need x in one piece. Join its batches, or pass "
            "the module itself."
        )
    takes_context = not (family.is_stored or hugging_face.is_language_model(family))
    codings = [coding for batch in batches for coding in (batch.context_codings or {}).values()]
    if takes_context and any(coding.kind != "boolean" for coding in codings):
        raise TypeError(
            "The context holds labels or dates, and the model would be called with it. Encode it "
            "as in training. If the model does not take it, pass Autoregressive(model(x))."
        )
    model = hugging_face.model_within(family)
    if model is None:
        return batches
    return [hugging_face.without_padding(batch, model, workspace) for batch in batches]


def run_model(request: Request, batches: list[Batch], workspace: Workspace) -> SequenceRun:
    """All the processes' steps, as one part."""
    own = _run_own(request, batches, workspace)
    shards = request.processes.exchange(own, workspace.device)
    parts: list[Steps] = []
    n_sequences = 0
    for shard in shards:
        parts += [part._replace(sequence=part.sequence + n_sequences) for part in shard.parts]
        n_sequences += shard.n_sequences
    n = sum(len(part.x) for part in parts)
    if n < _FEWEST_STEPS:
        raise ValueError(
            f"Only {n} steps count, and the checks need {_FEWEST_STEPS} at the very least. Check "
            "that the mask is True at the steps that count, and that not all labels are -100."
        )
    steps = joined(parts, slots=1 + request.count_companions(n, parts[0].x.shape[2]))
    numbers = row_numbers(request.x)
    if numbers is not None and len(numbers) == n_sequences:
        steps = steps._replace(sequence=numbers.to(workspace.device)[steps.sequence])
    return replace(
        next(shard for shard in reversed(shards) if shard.parts),
        parts=[steps],
        n_sequences=n_sequences,
        n_omitted=sum(shard.n_omitted for shard in shards),
        profiles=[profile for shard in shards for profile in shard.profiles],
    )


@torch.no_grad()
def _run_own(request: Request, batches: list[Batch], workspace: Workspace) -> SequenceRun:
    """This process's steps, in one part for each pass."""
    if not batches:
        return SequenceRun()
    run = SequenceRun(
        n_sequences=sum(len(batch.x) for batch in batches),
        n_omitted=sum(batch.n_omitted for batch in batches),
        event_shape=tuple(batches[-1].x.shape[2:]),
        context_names=batches[-1].context_names,
        context_codings=batches[-1].context_codings,
        left_out=left_out_tokens(batches),
    )
    family, n = request.model, 0
    seed = derive(request.seed, "steps", request.processes.rank)
    source = generator(derive(seed, "tokens"), workspace.device)
    stride = 1 + sum(int(batch.counted.sum()) for batch in batches) // _MOST_PROFILES
    passes = CausalPasses(request, workspace)
    progress = Progress(request.progress, "Sequences")
    with seeded(seed, passes.device), closing(progress):
        for batch in batches:
            for part, laws in passes.over(batch.to(workspace.device)):
                if not part.counted.any():
                    continue
                if isinstance(laws, Logits):
                    run.was_shifted = laws.lag > 0
                    workspace.advise(cut_laws(part, laws))
                    steps = token_steps(part, laws, family, run.left_out, source, workspace)
                    if not request.monitoring:
                        chosen = slice(-n % stride, None, stride)
                        run.profiles += profile_steps(part, laws, run.left_out, chosen, workspace)
                else:
                    require_no_decoder(family)
                    steps = number_steps(part, laws)
                del laws  # or two parts' logits would be held at once
                n += len(steps.x)
                count = request.count_companions(n, steps.x.shape[2])
                run.parts.append(joined([steps], slots=1 + count))
                progress.begin(slice(0, int(part.numbers[-1]) + 1), run.n_sequences)
                progress.reach(1.0)
    return run


class CausalPasses:
    """Calls the model on parts of a batch, and tries whether its laws are what they should be.

    A text must get the same laws when its later tokens are cut off, or the model is refused. It
    must get the same laws alone as in its batch, or each text is run alone.
    """

    def __init__(self, request: Request, workspace: Workspace) -> None:
        self.device = device_for(request)
        self._family: Autoregressive = request.model
        self._workspace = workspace
        self._within = hugging_face.model_within(request.model)
        # Wider parts are tried again. A sharded model needs as many calls in each process, which
        # trying it out would upset.
        self._widest_tried = 0 if request.processes.size == 1 else math.inf
        self._one_at_a_time = False
        self._taken = [-math.inf] * 3  # the most steps, and the extreme values, that it has run on

    def over(self, batch: Batch) -> Iterator[Laws]:
        """Parts of the batch, each with its laws."""
        if self._family.is_stored:
            yield self._call(batch)
            return
        if not batch.counted.any():
            return
        width = _NUMBERS_PER_STEP
        is_ours = hugging_face.is_language_model(self._family)
        if hugging_face.has_encoder(self._family):
            batch = hugging_face.as_targets(self._within, batch)
        if is_ours:
            model = unwrapped(hugging_face.called(self._family))
            hugging_face.require_generative(model, batch)
            width = hugging_face.vocabulary_size(model)
            require_ids(batch, batch.present & (batch.x != IGNORED), width)
        elif not batch.x.is_floating_point():
            width = max(width, min(int(batch.x.max()), 2**18))  # about the size of a vocabulary
        is_divisible = batch.is_divisible
        batch = one_text_a_row(batch)
        most = _NUMBERS_PER_CALL // (width * batch.x.shape[1]) if is_divisible else len(batch.x)
        for rows in split(len(batch.x), most):
            part = batch.trimmed(rows) if is_ours else batch.part(rows)
            if part.counted.any():
                yield from self._together_or_alone(part) if is_divisible else [self._call(part)]

    def _together_or_alone(self, part: Batch) -> Iterator[Laws]:
        """The part in one pass, unless a trial shows that its texts change each other's laws."""
        if not self._one_at_a_time:
            laws = self._call(part)
            if part.x.shape[1] > self._widest_tried and laws[0].counted.any():
                self._try(part, laws)
            if not self._one_at_a_time:
                yield laws
                return
        for row in part.counted.any(1).nonzero()[:, 0].tolist():
            yield self._call(part.trimmed(slice(row, row + 1)))

    def _try(self, part: Batch, laws: Laws) -> None:
        """On the sequence whose counted steps start first, and then on the shortest."""
        counted, width = laws[0].counted, part.x.shape[1]
        starts = counted.long().argmax(1).where(counted.any(1), width)
        row = int((starts * (1 + width) - part.present.sum(1)).argmin())  # of those, the longest
        sequence, first = part.part(slice(row, row + 1)), int(starts[row])
        is_text = part.fields is not None or self._within is not None
        if not (is_text and isinstance(laws[1], Logits)):
            self._widest_tried = math.inf
            self._try_other_later_steps(sequence, first)
            return
        self._widest_tried = width
        self._try_prefixes(sequence, first, _row_of(laws, row))
        if len(part.x) > 1:
            row = int(part.present.sum(1).where(counted.any(1), 1 + width).argmin())
            shortest = part.trimmed(slice(row, row + 1))
            self._one_at_a_time = self._change(shortest, _row_of(laws, row)) > 0

    def _try_prefixes(self, text: Batch, first: int, in_batch: Laws) -> None:
        """Refuse the model, or warn, if the start of a text has other laws than within it."""
        lengths = [first + n for n in _PREFIXES if first + n < text.x.shape[1]]
        lengths = lengths or list(range(first + 1, text.x.shape[1]))[:1]
        prefixes = [text.part(slice(None), length) for length in lengths]
        if not any(self._change(prefix, in_batch) for prefix in prefixes):
            return
        alone = self._call(text)  # the batch's other texts may be the cause
        change = max(self._change(prefix, alone) for prefix in prefixes)
        if change > _HARMLESS:
            raise ValueError(_NOT_CAUSAL)
        if change:
            self._workspace.advise(Advice("later steps", f"{_NOT_CAUSAL} The change is slight."))
            self._widest_tried = math.inf

    def _try_other_later_steps(self, series: Batch, first: int) -> None:
        """A series' later steps are changed, not cut off, as a law may rightly use its length."""
        with trial(*_FAILED_TRIAL):
            series = series.part(slice(None), first + 2 * _SERIES_STEPS)
            kept = (first + series.x.shape[1] + 1) // 2
            x = torch.cat([series.x[:, :kept], series.x.flip(1)[:, kept:]], 1)
            earlier = replace(series, counted=series.counted & (series.steps < kept))
            with seeded(0, x.device):
                before = self._call(earlier)
            with seeded(0, x.device):
                after = self._call(replace(earlier, x=x))
            if _distance(before, after) > max(_ROUNDING, _tolerance(before)):
                self._workspace.advise(_SEES_LATER_STEPS)

    def _change(self, text: Batch, known: Laws) -> float:
        """How far the text's laws move from the known ones if it is run alone; 0 if by rounding."""
        with trial(*_FAILED_TRIAL):
            distance = _distance(self._call(text), known)
            return distance if distance > _tolerance(known) else 0.0
        return 0.0

    def _call(self, batch: Batch) -> Laws:
        """Input beyond all that the model has taken so far may be beyond its tables."""
        sizes = [batch.x.shape[1], batch.x.max().item(), -batch.x.float().min().item()]
        taken = list(map(max, sizes, self._taken))
        with checked_arguments(None if taken == self._taken else self.device):
            laws = call(self._family, batch, self.device, self._workspace)
        self._taken = taken
        return laws


def _row_of(laws: Laws, row: int) -> Laws:
    """One sequence of a batch, with its logits."""
    batch, logits = laws
    assert isinstance(logits, Logits)
    rows = slice(row, row + 1)
    return batch.part(rows), logits._replace(values=logits.values[rows])


def _distance(laws: Laws, others: Laws) -> float:
    """The mean of |p − q| / (p + q) at the first's counted steps: about their total variation."""
    counted = laws[0].counted
    gaps = _log_p(laws, counted) - _log_p(others, counted)
    return float((gaps / 2).tanh().abs().nan_to_num(0.0).mean())


def _log_p(laws: Laws, counted: Tensor) -> Tensor:
    """Of the data, at the first few hundred of these steps."""
    batch, law = laws
    rows, steps = (index[: _PREFIXES[-1]] for index in counted.nonzero().T)
    if isinstance(law, Logits):
        log_p = law.at(rows, steps).to(rows.device).float().log_softmax(1)
        return log_p.gather(1, batch.x[rows, steps, None].long())
    x = batch.x.reshape(law.batch_shape + law.event_shape)
    return law.log_prob(x if x.is_floating_point() else x.float())[rows, steps]


def _tolerance(laws: Laws) -> float:
    """The distance that rounding alone may give."""
    batch, law = laws
    if not isinstance(law, Logits):
        return 0.0
    highest = law.values[0].amax(1).to(batch.x.device)[batch.present[0]]
    return float(law.slack(highest).nanmean()) / 2


# --------------------------------------------------------------------------------------------------
# An `Autoregressive`: each step is a row, given the steps before it.
# --------------------------------------------------------------------------------------------------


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
        workspace = request.workspace_on(working_device(device_for(request)))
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
