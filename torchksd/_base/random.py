"""Seeds. A run takes one from the user and derives every stream from it."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

Rng = int | torch.Generator | None


def draw_seed(rng: Rng) -> int:
    """An int is its own seed; a generator, or torch's global one, advances by one draw."""
    if rng is None or isinstance(rng, torch.Generator):
        device = "cpu" if rng is None else rng.device
        return int(torch.randint(2**62, (), generator=rng, device=device))
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        return int(rng) % 2**64
    raise TypeError(f"rng must be an int, a torch.Generator or None; got {type(rng).__name__}.")


def derive(seed: int, stream: str, index: int = 0) -> int:
    """A seed unrelated to `seed`, so data simulated from the same number stay independent."""
    sequence = np.random.SeedSequence(seed, spawn_key=(*stream.encode(), index))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def generator(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device=device).manual_seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global stream for code that takes no generator, then restore it."""
    on_cuda = device.type == "cuda"
    with torch.random.fork_rng(devices=[device] if on_cuda else []):
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
