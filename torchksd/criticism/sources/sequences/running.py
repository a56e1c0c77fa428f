"""One pass of the model over the sequences. With several processes, each takes its own."""

from collections.abc import Callable, Sized
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ...._base import Progress, Workspace, derive, device_of, generator, seeded, unwrapped
from ...._data import Columns, row_numbers
from ..request import Request
from . import hugging_face
from .laws import Logits, is_language_model, laws_of
from .reading import read_batches
from .steps import Steps, joined, number_steps, token_steps

_FEWEST_STEPS = 5

CountCompanions = Callable[[int, int], int]  # from the numbers of rows and of columns


@dataclass
class Run:
    parts: list[Steps] = field(default_factory=list)
    n_sequences: int = 0
    n_omitted: int = 0
    event_shape: tuple[int, ...] = ()
    context_names: Columns = None


def device_for(request: Request) -> torch.device:
    """The model's. A plain function has none, so there it is the data's."""
    family = request.model
    if family.is_stored or isinstance(family.model, nn.Module):
        return device_of(getattr(family.model, "logits", family.model))
    x = request.x["input_ids"] if "input_ids" in getattr(request.x, "keys", tuple)() else request.x
    return x.device if isinstance(x, Tensor) else device_of(family.model)


def run_model(request: Request, workspace: Workspace, count: CountCompanions) -> Run:
    """All the processes' steps, as one part."""
    shards = request.processes.exchange(_run_own(request, workspace, count), workspace.device)
    whole = Run()
    for shard in shards:
        whole.parts += [p._replace(sequence=p.sequence + whole.n_sequences) for p in shard.parts]
        whole.n_sequences += shard.n_sequences
        whole.n_omitted += shard.n_omitted
        if shard.parts:
            whole.event_shape, whole.context_names = shard.event_shape, shard.context_names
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
def _run_own(request: Request, workspace: Workspace, count: CountCompanions) -> Run:
    family, run, n = request.model, Run(), 0
    seed = derive(request.seed, "steps", request.processes.rank)
    source = generator(derive(seed, "tokens"), workspace.device)
    progress = Progress(request.progress, "Sequences")
    dataset = getattr(request.x, "dataset", None)
    total = len(dataset) if isinstance(dataset, Sized) else 0
    with seeded(seed, workspace.device):
        for batch in read_batches(request, workspace):
            if family.is_stored and run.n_sequences:
                raise ValueError(
                    "Laws that were computed beforehand need x in one piece. Join its batches, or "
                    "pass the module itself."
                )
            if is_language_model(family):
                workspace.advise(hugging_face.unmasked_padding(unwrapped(family.model), batch))
            run.n_sequences += len(batch.x)
            run.n_omitted += batch.n_omitted
            run.event_shape, run.context_names = tuple(batch.x.shape[2:]), batch.context_names
            for part, laws in laws_of(family, batch):
                if part.counted.any():
                    if isinstance(laws, Logits):
                        steps = token_steps(part, laws, source, workspace)
                    else:
                        steps = number_steps(part, laws)
                    n += len(steps.x)
                    run.parts.append(joined([steps], 1 + count(n, steps.x.shape[2])))
                del laws  # or two parts' logits would be held at once
                progress.begin(slice(0, int(part.numbers[-1]) + 1), total or len(batch.x))
                progress.reach(1.0)
    progress.close()
    return run
