"""Seeds. A run takes one from the user and derives every stream from it."""

import numbers
import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .devices import accelerators
from .modules import SHARED_STATE, Replacing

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

    They are restored afterwards. The code may draw on another device than `device`, so the
    stream of every accelerator that is in use is seeded.
    """
    with SHARED_STATE, ExitStack() as restore:
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))
        restore.callback(random.setstate, random.getstate())
        # All three are Mersenne twisters, so equal seeds could give them the same numbers.
        torch.default_generator.manual_seed(seed)
        np.random.seed(derive(seed, "numpy") % 2**32)
        random.seed(derive(seed, "python"))
        for module in accelerators(device).values():
            for index in range(module.device_count()):
                restore.callback(module.set_rng_state, module.get_rng_state(index), index)
            getattr(module, "manual_seed_all", module.manual_seed)(seed)
        yield


def stream_state(device: torch.device) -> bytes:
    """Of torch's global streams on this device and on the CPU. It changes with every draw."""
    states = [torch.get_rng_state()]
    if device.type in (modules := accelerators(device)):
        states.append(modules[device.type].get_rng_state(device))
    return b"".join(state.numpy().tobytes() for state in states)


def exact_draws() -> AbstractContextManager[Any]:
    """Poisson counts come from the CPU's sampler. CUDA's is off, and MPS has none."""
    return Replacing(torch.poisson, _poisson) if accelerators() else nullcontext()


def _poisson(input: Tensor, generator: torch.Generator | None = None) -> Tensor:
    if generator is not None and not input.is_cpu:
        generator = torch.Generator("cpu").manual_seed(draw_seed(generator))
    return torch.poisson(input.cpu(), generator).to(input.device)
