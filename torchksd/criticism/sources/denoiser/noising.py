"""The noise levels that matter for these rows, and the network's answers at each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...._base import derive, generator, split
from ....families import Schedule
from .network import Network

DRAWS = 4  # for each row at each level: two pairs (ε, −ε)
_LEVELS = 8
_FINEST = 0.03  # the lowest of them, as a share of the data's spread
_NUMBERS_PER_CHUNK = 2**18  # fixed, so that the memory budget does not change the noise


class Level(NamedTuple):
    """A stretch of the schedule. Each pair of draws takes a time of its own from it."""

    entries: Tensor  # of the schedule, in order of rising noise
    widths: Tensor  # of each entry, in log(σ/α)


class Draws(NamedTuple):
    """For k rows, with shapes (k, DRAWS, d) or, for the schedule's values, (k, DRAWS, 1)."""

    rows: Tensor
    entries: Tensor
    alpha: Tensor
    sigma: Tensor
    noised: Tensor
    noise: Tensor
    output: Tensor
    predicted: Tensor  # the network's estimate of the noise


@dataclass(frozen=True)
class Noising:
    network: Network
    schedule: Schedule
    prediction: str
    x: Tensor  # (n, *event)
    context: Tensor | None
    seed: int

    def on(self, x: Tensor, rows: Tensor) -> "Noising":
        """With x in the place of some rows."""
        return replace(self, x=x, context=None if self.context is None else self.context[rows])

    @cached_property
    def flat(self) -> Tensor:
        """(n, d), at the precision that noise is added in."""
        dtype = torch.promote_types(self.network.dtype, torch.float32)
        return self.x.reshape(len(self.x), -1).to(dtype)

    @cached_property
    def spread(self) -> float:
        """The standard deviation of a typical cell."""
        return float(self.flat.var(0).mean().sqrt()) or float(self.flat.abs().max()) or 1.0

    @cached_property
    def extent(self) -> float:
        """How far apart two rows are in one cell, at most."""
        return float((self.flat.amax(0) - self.flat.amin(0)).max()) or self.spread

    @cached_property
    def widest_spread(self) -> float:
        """The standard deviation along the first principal axis, by power iteration."""
        gaps = self.flat - self.flat.mean(0)
        axis = gaps[gaps.norm(dim=1).argmax()]
        for _ in range(4):
            axis = gaps @ torch.nn.functional.normalize(axis, dim=0) @ gaps
        return max(self.spread, float(axis.norm() / len(gaps)) ** 0.5)

    @cached_property
    def levels(self) -> list[Level]:
        """Even steps in log(σ/α), until the noise drowns the data, and one more at each end."""
        noise = self.schedule.log_noise
        if len(noise) == 1:
            return [Level(noise.new_zeros(1, dtype=torch.int64), torch.ones_like(noise))]
        borders = torch.cat([noise[:1], (noise[1:] + noise[:-1]) / 2, noise[-1:]])
        widths = borders.diff()
        first, last = float(noise[0]), float(noise[-1])
        low = max(first, math.log(_FINEST * self.spread))
        high = min(last, math.log(3 * self.widest_spread))
        if high - low < 1:  # the schedule hardly reaches those
            low, high = first, last
        step = (high - low) / _LEVELS
        places = ((noise - low) / step).floor()
        # An end that is shorter than half a step joins its neighbour.
        places = places.clamp(-int(low - first > step / 2), _LEVELS - int(last - high <= step / 2))
        if len(noise) <= _LEVELS:
            places = noise.argsort().double()
        wanted = [p for p in places.unique() if not self.schedule.endless or 0 <= p < _LEVELS]
        members = [(places == place).nonzero()[:, 0] for place in wanted]
        return [Level(entries, widths[entries]) for entries in members if widths[entries].any()]

    def middle_of(self, index: int) -> int:
        """An entry of the schedule that stands for a level."""
        entries = self.levels[index].entries
        return int(entries[len(entries) // 2])

    def times_of(self, first: int, last: int) -> tuple[float, float]:
        """The range of times that these levels cover, as the network takes them."""
        ends = self.levels[first].entries[0], self.levels[last].entries[-1]
        low, high = sorted(float(self.schedule.times[entry]) for entry in ends)
        return low, high

    def draws(self, index: int, rows: Tensor, process: int = 0) -> Iterator[Draws]:
        """The same arguments give the same noise."""
        level, (_, d), device = self.levels[index], self.flat.shape, self.flat.device
        source = generator(derive(self.seed, f"noise of process {process}", index), device)
        choices, chances = level.entries.to(device), level.widths.to(device)
        for part in split(len(rows), max(16, _NUMBERS_PER_CHUNK // d)):
            chunk = rows[part]
            shape = (len(chunk), DRAWS // 2)
            picks = torch.multinomial(chances, math.prod(shape), True, generator=source)
            entries = choices[picks].view(*shape, 1).repeat(1, 2, 1)
            noise = torch.randn(*shape, d, generator=source, dtype=torch.float32, device=device)
            noise = torch.cat([noise, -noise], 1).to(self.flat.dtype)
            alpha, sigma = self.at(entries, self.schedule.alpha, self.schedule.sigma)
            noised = (sigma * noise).addcmul_(alpha, self.flat[chunk, None])
            output = self.output(noised, entries, chunk)
            predicted = self.as_noise(output, noised, entries, self.prediction)
            yield Draws(chunk, entries, alpha, sigma, noised, noise, output, predicted)

    def output(self, noised: Tensor, entries: Tensor, rows: Tensor) -> Tensor:
        """The network on (k, m, d) points: m for each of these rows, with that row's context."""
        times = self.schedule.times.to(entries.device)[entries.flatten()]
        context = self.context
        if context is not None:
            context = context[rows].repeat_interleave(noised.shape[1], 0)
        with self.network.running(derive(self.seed, "network")):
            output = self.network(noised.reshape(-1, *self.x.shape[1:]), times, context)
        return output.view(noised.shape)

    def as_noise(self, output: Tensor, noised: Tensor, entries: Tensor, prediction: str) -> Tensor:
        if prediction == "noise":
            return output
        of_noised, of_output = self.at(entries, *self.schedule.to_noise(prediction))
        return (of_output * output).addcmul_(of_noised, noised)

    def at(self, entries: Tensor, *columns: Tensor) -> list[Tensor]:
        return [column.to(self.flat)[entries] for column in columns]
