"""Replicates as a value, and the loop that makes them a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from .._base import Workspace, length
from ..estimators import Refits
from ._draws import Draws


@dataclass(frozen=True)
class Replicates:
    """On the scale n·KSD², for K kernels and b resamples."""

    statistics: Tensor  # (K,)
    values: Tensor  # (K, b); not finite where a refit failed
    refits: Refits | None = None
    v_statistics: Tensor | None = None  # both again in the V form, where that costs nothing
    v_values: Tensor | None = None

    @classmethod
    def of_refits(cls, statistics: Tensor, values: Tensor, refits: Refits) -> "Replicates":
        return cls(statistics, torch.where(refits.failed, torch.nan, values), refits)

    @property
    def failure(self) -> str:
        return "their replicate was not finite" if self.refits is None else self.refits.reason


class Replicator(Protocol):
    def replicates(self, draws: Draws, part: slice) -> Replicates: ...

    def bytes_per_replicate(self) -> int: ...


@runtime_checkable
class Sharing(Protocol):
    def sharing_blocks(self, draws: Draws) -> tuple[Replicator, Draws]: ...


def replicate(
    scheme: Replicator, draws: Draws, share: slice, workspace: Workspace
) -> list[Replicates]:
    """The replicates of the resamples in `share`, in chunks that keep within the budget."""
    if isinstance(scheme, Sharing):
        scheme, draws = scheme.sharing_blocks(draws)
    chunks = []
    try:
        for part in workspace.slices_to_hold(
            length(share), scheme.bytes_per_replicate(), share.start
        ):
            workspace.progress.begin(part, share.stop)
            chunks.append(scheme.replicates(draws, part))
            workspace.progress.reach(1.0)
    finally:
        workspace.progress.close()
    return chunks


def join_replicates(chunks: Sequence[Replicates]) -> Replicates:
    refits = [chunk.refits for chunk in chunks if chunk.refits is not None]
    v_values = [chunk.v_values for chunk in chunks if chunk.v_values is not None]
    return Replicates(
        statistics=chunks[0].statistics.detach(),
        values=torch.cat([chunk.values.detach() for chunk in chunks], 1),
        refits=join_refits(refits) if refits else None,
        v_statistics=chunks[0].v_statistics,
        v_values=torch.cat(v_values, 1) if v_values else None,
    )


def join_refits(parts: Sequence[Refits]) -> Refits:
    thetas = torch.cat([part.thetas for part in parts])
    failed = torch.cat([part.failed for part in parts])
    reason = next((part.reason for part in parts if "raised" in part.reason), parts[0].reason)
    return Refits(thetas, failed, reason)
