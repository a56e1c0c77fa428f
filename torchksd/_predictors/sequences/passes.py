"""Passes of the model over a batch, made so that each law depends only on the steps before it.

The model itself is tried: a text must get the same laws alone as in its batch, and the same when
its later tokens are cut off. If it does not, the passes are changed, or the model is refused.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..._runtime.errors import Advice
from ..._runtime.memory import Workspace, split
from ..._runtime.modules import unwrapped
from ..._runtime.seeds import seeded
from ...families import Autoregressive
from . import hugging_face
from .laws import Laws, Logits, call, require_ids
from .reading import IGNORED, Batch, one_text_a_row

_NUMBERS_PER_CALL = 2**26  # of logits; fixed, so that the memory budget does not change the draws
_NUMBERS_PER_STEP = 256  # at least, for what a model holds while it runs
_PREFIXES = (5, 61, 509)  # steps, from the first that counts. They fit no block size
_MOST_SWITCHES = 2
_HARMLESS = 0.01  # a change in the laws, by total variation, that few samples could show
_SERIES_STEPS = 16  # of a series, so many are kept and as many changed
_ROUNDING = 1e-3
# A trial may fail where the real call does not: a model may need one width, or whole images.
_FAILED_TRIAL = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


class Passes:
    def __init__(self, family: Autoregressive, workspace: Workspace, tries: bool) -> None:
        self._family = family
        self._workspace = workspace
        self._within = hugging_face.model_within(family)
        self._widest_tried = 0 if tries else math.inf
        self._one_at_a_time = False
        # A model may switch its laws beyond some lengths, as LongRoPE does.
        self._switches: list[int] = []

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
            part = _trimmed(batch, rows) if is_ours else batch.part(rows)
            if part.counted.any():
                yield from self._over_part(part, is_divisible)

    def _over_part(self, part: Batch, is_divisible: bool) -> Iterator[Laws]:
        if not (self._one_at_a_time and is_divisible):
            laws = self._pass(part)
            if is_divisible and part.x.shape[1] > self._widest_tried and laws[0].counted.any():
                laws = self._tried(part, laws)
            if not (self._one_at_a_time and is_divisible):
                yield laws
                return
        for row in part.counted.any(1).nonzero()[:, 0].tolist():
            yield self._pass(_trimmed(part, slice(row, row + 1)))

    def _tried(self, part: Batch, laws: Laws) -> Laws:
        """The laws again, if the trials change how the model must be run."""
        counted = laws[0].counted
        # The text whose counted steps start first, and the longest of those.
        first = counted.long().argmax(1).where(counted.any(1), counted.shape[1])
        row = int((first * (1 + counted.shape[1]) - part.present.sum(1)).argmin())
        is_text = part.fields is not None or self._within is not None
        if not (is_text and isinstance(laws[1], Logits)):
            self._widest_tried = math.inf
            with suppress(*_FAILED_TRIAL):
                self._try_series(part.part(slice(row, row + 1)), int(first[row]))
            return laws
        self._widest_tried = part.x.shape[1]
        lengths = [int(first[row]) + n for n in _PREFIXES if first[row] + n < part.x.shape[1]]
        lengths = lengths or list(range(int(first[row]) + 1, part.x.shape[1]))[:1]
        text = part.part(slice(row, row + 1))
        if any(self._change(_row_of(laws, row), text, n) for n in lengths):
            self._find_switches(text, lengths)
            laws = self._pass(part)
        if len(part.x) > 1:
            row = int(part.present.sum(1).where(counted.any(1), 1 + counted.shape[1]).argmin())
            text = _trimmed(part, slice(row, row + 1))
            self._one_at_a_time = self._change(_row_of(laws, row), text, None) > 0
        return laws

    def _find_switches(self, text: Batch, lengths: list[int]) -> None:
        """By bisection, the longest start of the text whose laws differ from the whole's."""
        whole = self._pass(text)
        worst = max(self._change(whole, text, length) for length in lengths)
        known = self._switches
        while failing := [length for length in lengths if self._change(whole, text, length)]:
            low = failing[-1]
            high = min(n for n in (*self._switches, text.x.shape[1]) if n > low)
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if self._change(whole, text, middle) else (low, middle)
            if len(self._switches) == _MOST_SWITCHES or low + 1 == text.x.shape[1] > lengths[0] + 1:
                self._switches = known
                self._give_up(worst)
                return
            self._switches = sorted([*self._switches, low], reverse=True)
            whole = self._pass(text)

    def _give_up(self, change: float) -> None:
        text = (
            "The model's laws change when later tokens are cut off, so one pass does not give the "
            "law of each token after those before it. Its attention may not be causal, as BERT's "
            "is not without is_decoder=True, or the texts may be longer than it was made for. If "
            "it is meant to be so, pass the last logits of each prefix, as a tensor (n, T, V)."
        )
        if change > _HARMLESS:
            raise ValueError(text)
        self._workspace.advise(Advice("later steps", f"{text} The change is slight."))
        self._widest_tried = math.inf

    def _try_series(self, series: Batch, first: int) -> None:
        """Its later steps are changed and not cut off, as a law may rightly use the length."""
        series = series.part(slice(None), first + 2 * _SERIES_STEPS)
        kept = (first + series.x.shape[1] + 1) // 2
        x = torch.cat([series.x[:, :kept], series.x.flip(1)[:, kept:]], 1)
        earlier = replace(series, counted=series.counted & (series.steps < kept))
        with seeded(0, x.device):
            before = self._call(earlier)
        with seeded(0, x.device):
            after = self._call(replace(earlier, x=x))
        if _distance(before, after) > max(_ROUNDING, _tolerance(before)):
            self._workspace.advise(
                Advice(
                    "later steps",
                    "The laws change when later steps do, so the model sees what it should "
                    "predict, and the verdict cannot be trusted. Look for a missing causal mask, "
                    "a layer that runs both ways, or scaling by the whole sequence.",
                )
            )

    def _change(self, whole: Laws, text: Batch, length: int | None) -> float:
        """How far the laws move when the text is run alone to this length; 0 if by rounding."""
        with suppress(*_FAILED_TRIAL):
            distance = _distance(self._pass(text.part(slice(None), length)), whole)
            return distance if distance > _tolerance(whole) else 0.0
        return 0.0

    def _pass(self, batch: Batch) -> Laws:
        batch_read, laws = self._call(batch)
        for length in self._switches:
            if length < batch.x.shape[1] and isinstance(laws, Logits):
                start = self._call(batch.part(slice(None), length))[1]
                assert isinstance(start, Logits)
                laws.values[:, :length] = start.values
        return batch_read, laws

    def _call(self, batch: Batch) -> Laws:
        return call(self._family, batch, self._workspace)


def _trimmed(batch: Batch, rows: slice) -> Batch:
    """Without the padding that all these rows end in."""
    used = batch.present[rows].any(0).nonzero()
    return batch.part(rows, int(used[-1]) + 1 if len(used) else None)


def _row_of(laws: Laws, row: int) -> Laws:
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
    batch, law = laws
    rows, steps = (index[: _PREFIXES[-1]] for index in counted.nonzero().T)
    if isinstance(law, Logits):
        log_p = law.values[rows, steps - law.lag].to(rows.device).float().log_softmax(1)
        return log_p.gather(1, batch.x[rows, steps, None].long())
    x = batch.x.reshape(law.batch_shape + law.event_shape)
    values: Tensor = law.log_prob(x if x.is_floating_point() else x.float())
    return values[rows, steps]


def _tolerance(laws: Laws) -> float:
    batch, law = laws
    if not isinstance(law, Logits):
        return 0.0
    highest = law.values[0].amax(1).to(batch.x.device)[batch.present[0]]
    return float(law.slack(highest).nanmean()) / 2
