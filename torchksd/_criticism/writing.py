"""From a verdict to its findings."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import torch

from .._data.checks import notes_on_rows
from .._data.tables import flatten_rows
from .checks import CHECKS
from .checks.events import censored_columns
from .checks.tables import ALL_PAIRS_UP_TO
from .features import drifting_contexts, pixel_grid
from .findings.censored import observed_faults, survival_view
from .findings.columns import misspelt_labels, plain_view, truncation_notes
from .findings.fault import Fault, limits_of, render
from .findings.search import Case
from .findings.selector import Scope
from .findings.views import View, make_view
from .findings.wide import misfit_map
from .pool.points import Pool, drift_notes
from .report import Finding
from .sources.source import Source
from .verdict import CheckResults, Verdict

_FIRST_COLUMNS = 4
_COMPLETED = "The model's own draws stood in for the censored values, so the misfit is understated."
_SOME_PAIRS = "The rows are wide, so only some pairs of columns were searched for a pattern."
_HONEST = (
    "Passing means that the predictions are honest, not that they are sharp. To choose between "
    "models, use compare()."
)


class Written(NamedTuple):
    """The parts of a report that tell what is wrong."""

    faults: tuple[Finding, ...] = ()
    findings: tuple[Finding, ...] = ()
    views: tuple[View, ...] = ()


def write_findings(
    source: Source, pool: Pool | None, results: CheckResults, verdict: Verdict
) -> Written:
    """The faults, each failed check's finding, and the views. It adds to the source's notes."""
    if source.request.monitoring:
        return Written()
    alpha, features = source.request.alpha, results.features
    source.notes += [] if pool is None else misspelt_labels(pool)
    if pool is not None and "context" in verdict.pvalues:
        source.notes += drift_notes(drifting_contexts(pool))
    failed = {name: verdict.evidence[name] for name, p in verdict.pvalues.items() if p <= alpha}
    given = source.predictor.sample
    on_rows = notes_on_rows(given) + [_COMPLETED] * (given.censored is not None)
    source.notes[:0] = source.remarks(list(failed)) + on_rows
    if pool is not None and pool.dim > ALL_PAIRS_UP_TO and source.request.tolerance is not None:
        source.notes.append(_SOME_PAIRS)
    if pool is not None and failed and features is None:
        pool = source.sharpened(pool)
    censored = None if pool is None or given.censored is None else censored_columns(given, pool)
    more = [] if censored is None else [survival_view(censored[0])]
    if not failed:
        source.notes += [_HONEST] * (source.is_conditional or bool(pool and pool.conditional))
        return Written(views=tuple(more or _overview(source, pool)))
    suspects = results.search.suspects() if results.search and "tables" in failed else ()
    faults = source.faults(Case(pool, failed, alpha, features, suspects))
    if censored is not None and given.censored is not None:
        is_exact = (~flatten_rows(given.censored).any(0)).tolist()
        names = {column.name for column in itertools.compress(given.x_columns, is_exact)}
        faults = observed_faults(censored, faults, names, alpha)
    elif pool is not None:
        source.notes += truncation_notes(pool, {name for each in faults for name in each.columns})
    faults = [each for each in faults if each.kind != "unclear"] or faults[:1]
    faults = faults or [Fault("unclear", form="guess")]
    faults.sort(key=lambda fault: 0.0 if math.isnan(fault.gain) else -fault.gain)
    # Each check tells of the first fault that it is made for, and else of the first of all.
    told = {name: next((f for f in faults if _sees(name, f)), faults[0]) for name in failed}

    def checks_for(fault: Fault) -> list[str]:
        """The plainest check that sees it comes first."""
        return sorted(failed, key=lambda name: (not _sees(name, fault), verdict.pvalues[name]))

    records = [_finding(source, each, checks_for(each)[0], verdict) for each in faults]
    findings = [
        replace(record, check=name, pvalue=verdict.pvalues[name])
        for fault, record in zip(faults, records, strict=True)
        for name in checks_for(fault)
        if told[name] is fault
    ]
    views = [each.view or (more or _overview(source, pool))[0] for each in faults]
    return Written(tuple(records), tuple(findings), (*views, *more))


def _sees(check: str, fault: Fault) -> bool:
    """Whether the check is made for this kind of fault."""
    told_as = fault.form if fault.form in ("heaps", "pattern") else fault.kind
    return ("place" if fault.place is not None else told_as) in CHECKS[check].sees


def _finding(source: Source, fault: Fault, check: str, verdict: Verdict) -> Finding:
    """The public record of a fault, with its rows named by the user's index."""
    rows = tuple(dict.fromkeys(fault.rows))
    index = source.sample.row_index
    labels = {}
    if index is not None:
        named = index[list(rows)]
        named = named.tolist() if index.dtype.kind in "iufbU" else named.astype(str).tolist()
        labels = dict(zip(rows, named, strict=True))
    return Finding(
        check,
        verdict.pvalues[check],
        fault.columns,
        rows,
        render(fault, lambda row: labels.get(row, row)),
        fault.observed,
        fault.expected,
        kind=fault.kind,
        where=limits_of(fault),
        interval=fault.interval,
        gain=fault.gain,
        remedy=dict(fault.remedy),
        index=tuple(labels.values()),
    )


def _overview(source: Source, pool: Pool | None) -> list[View]:
    """What to plot when nothing is wrong: the source's own choice, or the first few columns."""
    if views := source.overview():
        return views
    if pool is None:
        x = flatten_rows(source.sample.x)
        columns = source.sample.x_columns[:_FIRST_COLUMNS]
        return [make_view((each.name,), x[:, i], None) for i, each in enumerate(columns)]
    grid = pixel_grid(pool)
    if grid is not None:
        return [misfit_map(pool, grid, torch.arange(min(4, pool.n), device=grid.device))]
    scope = Scope(pool, slice(None), source.request.alpha)
    return [plain_view(scope, index) for index in range(min(_FIRST_COLUMNS, pool.dim))]
