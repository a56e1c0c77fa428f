"""Seeds. A run takes one from the user and derives every stream from it."""

import numbers
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .modules import SHARED_STATE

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
    """Seed the global streams of torch, NumPy and Python for code that takes no generator.

    They are restored afterwards. The code may draw on another device than `device`, so once CUDA
    is in use, every GPU's stream is seeded.
    """
    on_cuda = device.type == "cuda" or torch.cuda.is_initialized()
    gpus = list(range(torch.cuda.device_count())) if on_cuda else []
    with SHARED_STATE, torch.random.fork_rng(devices=gpus):
        numpy_state = np.random.get_state(legacy=False)
        python_state = random.getstate()
        try:
            # All three are Mersenne twisters, so equal seeds could give them the same numbers.
            torch.default_generator.manual_seed(seed)
            np.random.seed(derive(seed, "numpy") % 2**32)
            random.seed(derive(seed, "python"))
            if on_cuda:
                torch.cuda.manual_seed_all(seed)
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def stream_state(device: torch.device) -> bytes:
    """Of torch's global stream on this device. It changes with every draw."""
    state = torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()
    return state.numpy().tobytes()
