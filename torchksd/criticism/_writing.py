"""From a verdict to its findings, with the likely cause first."""

from dataclasses import replace
from typing import NamedTuple

import torch

from .._data import flatten_rows
from ._report import Finding
from ._verdict import Verdict
from .checks.context import drifting_contexts
from .findings.account import Account
from .findings.columns import plain_view
from .findings.contexts import residual_view
from .findings.levels import misspelt_labels
from .findings.tilt import is_explained_by
from .findings.views import View, make_view
from .findings.wide import misfit_map, pixel_grid
from .pool.feedback import drift_notes
from .pool.points import Pool
from .sources.source import Source

_SLIGHT = 1.0  # a strength


class Written(NamedTuple):
    findings: tuple[Finding, ...] = ()
    views: tuple[View, ...] = ()
    leaders: tuple[int, ...] = ()  # for each finding, the first that tells of the same fault


def write_findings(source: Source, pool: Pool | None, verdict: Verdict) -> Written:
    if source.request.monitoring:
        return Written()
    source.notes += [] if pool is None else misspelt_labels(pool)
    if pool is not None and "context" in verdict.pvalues:
        source.notes += drift_notes(drifting_contexts(pool))
    failed = [name for name, pvalue in verdict.pvalues.items() if pvalue <= source.request.alpha]
    source.notes[:0] = source.remarks(failed)
    if not failed:
        return Written(views=tuple(source.overview() or _overview(source, pool)))
    accounts = {name: verdict.evidence[name].explain() for name in failed}
    # Most checks stop at 1/(B + 1). One that did not get that far needs a clear lead to come first.
    least = min((verdict.pvalues[name] for name in failed if name != "outliers"), default=0.0)
    for name in failed:
        if verdict.pvalues[name] > 2.5 * least:
            accounts[name] = replace(accounts[name], strength=accounts[name].strength / 2)
    cause = max(failed, key=lambda name: accounts[name].strength)
    failed.sort(key=lambda name: (name != cause, verdict.pvalues[name], -accounts[name].strength))
    told = [_unless_chance(accounts[name], accounts[cause]) for name in failed]
    findings = tuple(
        Finding(name, verdict.pvalues[name], a.columns, a.rows, a.text, a.observed, a.expected)
        for name, a in zip(failed, told, strict=True)
    )
    return Written(findings, tuple(account.view for account in told), _leaders(told))


def _unless_chance(account: Account, cause: Account) -> Account:
    """One fault sets off other checks, whose own search then finds only what chance gives."""
    if (
        account.fault not in ("joint", "context")
        or account is cause
        or account.strength > min(_SLIGHT, cause.strength / 4)
    ):
        return account
    text = (
        f"Nothing stands out but the first finding, which can set off this check too. {cause.text}"
    )
    return replace(cause, text=text, strength=account.strength)


def _leaders(accounts: list[Account]) -> tuple[int, ...]:
    """Going from the strongest down, a finding follows an earlier one that explains it."""
    leaders: dict[int, int] = {}
    for place in sorted(range(len(accounts)), key=lambda place: -accounts[place].strength):
        causes = dict.fromkeys(leaders.values())
        leaders[place] = next((c for c in causes if _follows(accounts[place], accounts[c])), place)
    return tuple(leaders[place] for place in range(len(accounts)))


def _follows(account: Account, cause: Account) -> bool:
    same_column = account.columns[:1] == cause.columns[:1]
    is_slight = account.strength < cause.strength / 4
    if is_slight and (account.strength < _SLIGHT or not (account.columns or account.rows)):
        return True  # it points at nothing of its own
    if same_column and account.strength < cause.strength / 10:
        return True
    ours, theirs = account.tilt, cause.tilt
    if ours is not None and theirs is not None and ours.shape[:2] == theirs.shape[:2]:
        return is_explained_by(ours, theirs)
    is_same_kind = bool(account.fault) and account.fault == cause.fault
    return (same_column or not account.columns) and (is_slight or is_same_kind)


def _overview(source: Source, pool: Pool | None) -> list[View]:
    """What to plot when nothing is wrong: the first few columns."""
    if pool is None:
        x = flatten_rows(source.sample.x)
        columns = source.sample.x_columns()[:4]
        return [make_view((each.name,), x[:, i], None) for i, each in enumerate(columns)]
    grid = pixel_grid(pool)
    if grid is not None:
        return [misfit_map(pool, grid, torch.arange(min(4, pool.n), device=grid.device))]
    views = [plain_view(pool, index) for index in range(min(4, pool.dim))]
    residuals = residual_view(pool, 0) if pool.dim < 4 else None
    return views if residuals is None else [*views, residuals]
