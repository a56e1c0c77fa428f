"""From a fit to a p-value: the step that the KSD tests and `criticize` share."""

from dataclasses import dataclass
from typing import Any

import torch

from .._base import ONE_PROCESS, Processes
from ..bootstrap import Draws, Replicates, Scheme, join_replicates, replicate
from ..estimators import Fit
from ._decision import Decision, judge
from ._kernels import shares_of_alpha
from ._plan import Plan
from ._resampling import make_draws, make_scheme


@dataclass(frozen=True)
class Run:
    """A decision, with what it was made from."""

    plan: Plan
    scheme: Scheme
    draws: Draws
    replicates: Replicates
    decision: Decision


def stein_step(
    plan: Plan, fit: Fit, seed: int, indices: Any = None, processes: Processes = ONE_PROCESS
) -> Run:
    """Resample and decide. Each rank builds the same scheme, and takes a share of the draws."""
    assert fit.model.sample.censored is None, "a limit is no draw of the model: see `completed_fit`"
    draws = make_draws(plan, fit.model, seed, indices)
    scheme, members = make_scheme(plan, fit)
    share = replicate(scheme, draws, processes.share(draws.total), fit.model.workspace)
    replicates = _join_shares(processes.exchange((draws.total, share), fit.scores.device))
    decision = judge(replicates, plan.alpha, shares_of_alpha(members))
    return Run(plan, scheme, draws, replicates, decision)


def _join_shares(shares: list[tuple[int, list[Replicates]]]) -> Replicates:
    replicates = join_replicates([chunk for _, chunks in shares for chunk in chunks])
    for total, chunks in shares[1:]:
        slack = 1e-3 * float(replicates.values.nanmedian().abs())
        alike = all(
            torch.allclose(c.statistics, replicates.statistics, 1e-2, slack) for c in chunks
        )
        if total != shares[0][0] or not alike:
            raise ValueError("The ranks disagree. Each must pass the same model and options.")
    return replicates
