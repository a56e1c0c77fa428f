"""From a verdict to its findings, with the likely cause first."""

from typing import NamedTuple

from .._data import flatten_rows
from ._pool import Pool
from ._report import Finding
from ._source import Source
from ._verdict import Verdict
from .findings.regions import column
from .findings.views import View, make_view


class Written(NamedTuple):
    findings: tuple[Finding, ...] = ()
    views: tuple[View, ...] = ()
    leaders: tuple[int, ...] = ()  # for each finding, the first that tells of the same fault


def write_findings(source: Source, pool: Pool | None, verdict: Verdict) -> Written:
    if source.request.monitoring:
        return Written()
    failed = [name for name, pvalue in verdict.pvalues.items() if pvalue <= source.request.alpha]
    if not failed:
        return Written(views=tuple(source.overview() or _overview(source, pool)))
    accounts = {name: verdict.evidence[name].explain() for name in failed}
    failed.sort(key=lambda name: (verdict.pvalues[name], -accounts[name].strength))
    findings = tuple(
        Finding(name, verdict.pvalues[name], a.columns, a.rows, a.text, a.observed, a.expected)
        for name in failed
        for a in [accounts[name]]
    )
    faults = [(accounts[name].fault or name, accounts[name].columns[:1]) for name in failed]
    views = tuple(accounts[name].view for name in failed)
    return Written(findings, views, tuple(map(faults.index, faults)))


def _overview(source: Source, pool: Pool | None) -> list[View]:
    """What to plot when nothing is wrong: the first few columns."""
    if pool is None:
        x = flatten_rows(source.sample.x)
        columns = source.sample.x_columns()[:4]
        return [make_view((each.name,), x[:, i], None) for i, each in enumerate(columns)]
    contrasts = [column(pool, index) for index in range(min(4, pool.dim))]
    return [make_view((part.label,), part.data, part.model) for part in contrasts]
