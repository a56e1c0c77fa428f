"""One pass of the model over the sequences. With several processes, each takes its own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import ismethod
from typing import Any

import torch
from torch import Tensor, nn

from ..._data.loaders import row_numbers
from ..._data.tables import Names
from ..._runtime.memory import Workspace
from ..._runtime.objects import device_of, input_device
from ..._runtime.progress import Progress
from ..._runtime.seeds import derive, generator, seeded
from ..base import Request
from . import hugging_face
from .advice import cut_laws
from .ends import left_out_tokens, without_padding
from .laws import Logits, require_no_decoder
from .passes import Passes
from .reading import Batch, read_batches
from .steps import MOST_STEPS, Profiles, Steps, joined, number_steps, profile_steps, token_steps

_FEWEST_STEPS = 5

CountCompanions = Callable[[int, int], int]  # from the numbers of rows and of columns


@dataclass
class SequenceRun:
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


def run_model(
    request: Request, batches: list[Batch], workspace: Workspace, count: CountCompanions
) -> SequenceRun:
    """All the processes' steps, as one part."""
    own, whole = _run_own(request, batches, workspace, count), SequenceRun()
    for shard in request.processes.exchange(own, workspace.device):
        whole.profiles += shard.profiles
        whole.parts += [p._replace(sequence=p.sequence + whole.n_sequences) for p in shard.parts]
        whole.n_sequences += shard.n_sequences
        whole.n_omitted += shard.n_omitted
        if shard.parts:
            whole.event_shape, whole.context_names = shard.event_shape, shard.context_names
            whole.context_codings, whole.left_out = shard.context_codings, shard.left_out
            whole.was_shifted = shard.was_shifted
    n = sum(len(part.x) for part in whole.parts)
    if n < _FEWEST_STEPS:
        raise ValueError(
            f"Only {n} steps count, and the checks need {_FEWEST_STEPS} at the very least. Check "
            "that the mask is True at the steps that count, and that not all labels are -100."
        )
    steps = joined(whole.parts, 1 + count(n, whole.parts[0].x.shape[2]))
    numbers = row_numbers(request.x)
    if numbers is not None and len(numbers) == whole.n_sequences:
        steps = steps._replace(sequence=numbers.to(workspace.device)[steps.sequence])
    whole.parts = [steps]
    return whole


@torch.no_grad()
def _run_own(
    request: Request, batches: list[Batch], workspace: Workspace, count: CountCompanions
) -> SequenceRun:
    family, run, n = request.model, SequenceRun(), 0
    seed = derive(request.seed, "steps", request.processes.rank)
    source = generator(derive(seed, "tokens"), workspace.device)
    progress = Progress(request.progress, "Sequences")
    run.left_out = left_out_tokens(batches)
    total = sum(len(batch.x) for batch in batches)
    stride = 1 + sum(int(batch.counted.sum()) for batch in batches) // MOST_STEPS
    # A sharded model needs as many calls in each process, which trying it out would upset.
    passes = Passes(family, workspace, tries=request.processes.size == 1)
    with seeded(seed, workspace.device):
        for batch in batches:
            run.n_sequences += len(batch.x)
            run.n_omitted += batch.n_omitted
            run.event_shape, run.context_names = tuple(batch.x.shape[2:]), batch.context_names
            run.context_codings = batch.context_codings
            for part, laws in passes.over(batch.to(workspace.device)):
                if part.counted.any():
                    if isinstance(laws, Logits):
                        run.was_shifted = laws.lag > 0
                        workspace.advise(cut_laws(part, laws))
                        steps = token_steps(part, laws, family, run.left_out, source, workspace)
                        if not request.monitoring:
                            chosen = slice(-n % stride, None, stride)
                            run.profiles += profile_steps(
                                part, laws, run.left_out, chosen, workspace
                            )
                    else:
                        require_no_decoder(family)
                        steps = number_steps(part, laws)
                    n += len(steps.x)
                    run.parts.append(joined([steps], 1 + count(n, steps.x.shape[2])))
                del laws  # or two parts' logits would be held at once
                progress.begin(slice(0, int(part.numbers[-1]) + 1), total)
                progress.reach(1.0)
    progress.close()
    return run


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
    return [without_padding(batch, model, workspace) for batch in batches]
