"""Remedies for a wrong location or scale, each with what it would gain on fresh rows."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import NegativeBinomial

from ..._data.places import sums_by_bin
from ..._data.ranks import nan_moments
from ..._runtime.tensors import thin
from ..pool.points import BLOCKS, Pool
from .fault import Fault
from .moments import log_of_positive

_MOST_ROWS = 2**15
_STEPS = (1.0, 0.5, 0.25)  # how much of the gap a remedy may close
_BETTER = 1.1  # a smaller step must gain this many times as much
Trial = Callable[[float], Tensor]  # a remedy's amount, to each row's gain


def with_remedy(fault: Fault, pool: Pool) -> Fault:
    """The remedy is tried by itself, and is left out unless it promises a gain."""
    columns = [pool.names.index(name) for name in fault.columns if name in pool.names]
    if fault.kind not in ("location", "scale") or not columns:
        return fault
    domains = {pool.domain_of(index) for index in columns}
    is_log, is_location = fault.details.get("is_log", False), fault.kind == "location"
    rows = torch.arange(pool.n, device=pool.x.device)
    rows = rows if fault.place is None else rows[fault.place.inside]
    tried = thin(rows, at_most=_MOST_ROWS)
    observed, expected = fault.observed, fault.expected
    name = "factor" if is_location else "scale"
    if is_location and domains == {"real"} and not is_log:
        name = "shift"
    elif not (expected > 0 and observed > 0):
        return fault
    some = pool.subset(tried)
    if domains <= {"counts", "positive"} and not is_log and not is_location:
        trial = _dispersions(fault, some, columns)
    elif is_log or domains == {"real"}:
        trial = _moves(fault, some, columns, is_log)
    elif not is_location:  # such a law cannot simply be stretched
        trial = _moves(fault, replace(some, log_density_at=None), columns, is_log)
    elif domains <= {"counts", "positive"}:
        trial = _factors(some, columns)
    else:  # a shift would leave the support
        return fault
    remedy, gain = {}, -math.inf
    for step in _STEPS:
        amount = step * (observed - expected) if name == "shift" else (observed / expected) ** step
        promised = promise(trial(amount), pool, tried, fault.searched)
        if gain > 0 and promised < _BETTER * gain:
            break
        remedy, gain = {name: amount}, promised
    if not gain > 0:
        return fault
    if len(columns) > 1 and (pool.log_density_at is None or domains != {"real"}):
        return replace(fault, remedy=remedy)  # the trial took the columns to be independent
    return replace(fault, remedy=remedy, gain=gain * len(rows) / len(tried) / pool.n)


def promise(gains: Tensor, pool: Pool, rows: Tensor, searched: int) -> float:
    """From what some rows gain by a remedy that they chose: what as many fresh ones would.

    A fitted number flatters its own rows by the variance of their total gain over twice its size
    (Takeuchi's criterion). The best of k flatters them 1 + log k times as much.
    """
    weights = pool.weighted(torch.ones_like(gains), rows)
    total = weights @ gains
    by_block = sums_by_bin(weights * (gains - total / weights.sum()), pool.blocks[rows], BLOCKS)
    optimism = (1 + math.log(searched)) * by_block.square().sum() / (2 * total)
    return float(total - optimism) if total > 0 else -math.inf


def _moves(fault: Fault, pool: Pool, columns: list[int], is_log: bool) -> Trial:
    """Shifts or stretches of the values t, or of their logs: a moved law has p(t′)·dt′/dt at t."""
    points = log_of_positive(pool.x[..., columns]) if is_log else pool.x[..., columns]
    t = points[:, 0]
    centres, variances = _moments(pool, points, None if is_log else columns)

    def log_density(t: Tensor) -> Tensor:
        if pool.log_density_at is None:  # a normal stands in
            return -((t - centres).square() / (2 * variances)).nansum(1)
        x = pool.x[:, 0].clone()
        x[:, columns] = (t.exp() if is_log else t).where(~t.isnan(), x[:, columns])
        return pool.log_density_at(x, pool.numbers) + is_log * t.nansum(1)

    before, n_cells = log_density(t), (~t.isnan()).sum(1)

    def stretched(ratio: float) -> Tensor:
        return log_density(centres + (t - centres) / ratio) - n_cells * math.log(ratio) - before

    def shifted(amount: float) -> Tensor:
        return log_density(t - (math.log(amount) if is_log else amount)) - before

    return stretched if fault.kind == "scale" else shifted


def _factors(pool: Pool, columns: list[int]) -> Trial:
    """Factors f on a mean μ. The gain is a Poisson's, y·log f − μ·(f − 1), over the dispersion."""
    points = pool.x[..., columns]
    means, variances = _moments(pool, points, columns)
    y = points[:, 0]
    return lambda f: ((y * math.log(f) - means * (f - 1)) * means / variances).nansum(1)


def _dispersions(fault: Fault, pool: Pool, columns: list[int]) -> Trial:
    """Factors on the deviation of counts. A negative binomial stands in, if one is that narrow."""
    points = pool.x[..., columns]
    means, variances = _moments(pool, points, columns)
    if (variances * max(1.0, fault.observed / fault.expected) ** 2 <= 1.001 * means).any():
        return _moves(fault, replace(pool, log_density_at=None), columns, is_log=False)

    def log_mass(ratio: float) -> Tensor:
        excess = (variances * ratio**2 / means - 1).clamp_min(1e-6)
        law = NegativeBinomial(means / excess, logits=excess.log(), validate_args=False)
        return law.log_prob(points[:, 0]).nansum(1)

    return lambda ratio: log_mass(ratio) - log_mass(1.0)


def _moments(pool: Pool, points: Tensor, columns: list[int] | None) -> tuple[Tensor, Tensor]:
    """Each law's means and variances. Those of its `columns` may be known; else draws tell them."""
    if pool.predicted is not None and columns is not None:
        centres, spreads = pool.predicted[..., columns].double().unbind(1)
        return centres, spreads.square().clamp_min(1e-300)
    means, variances = nan_moments(points[:, 1:], 1 if pool.conditional else (0, 1))
    if pool.conditional and not pool.is_stratified:  # a row's few draws tell little of its own
        variances = variances.nanmean(0, keepdim=True) * pool.slots / max(1, pool.slots - 2)
    return means[:, 0], variances[:, 0].clamp_min(1e-300)
