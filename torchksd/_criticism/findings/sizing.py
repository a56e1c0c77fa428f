"""From the terms that were chosen to a fault with its figures and its picture."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..._data.places import Limit, Place
from ..._runtime.tensors import ceil_div
from .fault import Fault, figure_name
from .sizes import Size
from .terms import Scope, Term
from .views import View, bars_view, curve_view

_POINTS = 8  # of a curve
_MOST_BARS = 20


def size_of(term: Term, scope: Scope) -> Size:
    inside = None if term.place is None else term.place.inside
    return scope.size(term.shape.figure, inside)


def sized_fault(terms: Sequence[Term], scope: Scope) -> Fault:
    """The first term is told. The rest add labels to its place, or values, or only trim it."""
    lead, *rest = _at_its_worst_labels(terms[0], scope), *terms[1:]
    others = []
    for term in rest:
        at_labels = _label_of(lead) is not None and _label_of(lead) is _label_of(term)
        is_alike = size_of(term, scope).z * size_of(lead, scope).z > 0
        is_same = term.shape.fault == lead.shape.fault
        if at_labels and is_alike and is_same:
            assert lead.place is not None and term.place is not None
            (ours,), (theirs,) = lead.place.limits, term.place.limits
            limit = Limit(ours.covariate, tuple(sorted({*ours.bins, *theirs.bins})))
            lead = replace(lead, place=replace(lead.place, limits=(limit,)))
        elif term.place and lead.place and not at_labels and lead.place.trend is None:
            # Another range of the same covariate is off too.
            lead = replace(lead, place=replace(lead.place, trend=lead.place.weights))
        elif at_labels or (term.place is lead.place and not is_same and term.key[0] == "value"):
            others.append(_with_figures(term, scope))
    view = lead.shape.view() if lead.place is None else _along(lead, lead.place, scope)
    return replace(_with_figures(lead, scope), others=tuple(others), view=view)


def _at_its_worst_labels(term: Term, scope: Scope) -> Term:
    """A fault that varies with a label is told where the figures themselves are furthest off."""
    place = term.place
    if place is None or place.trend is None or place.limits[0].covariate.factor is None:
        return term
    covariate = place.limits[0].covariate
    sizes = [scope.size(term.shape.figure, covariate.bins == b) for b in range(covariate.n_bins)]
    worst = max(sizes, key=lambda size: abs(size.z))
    gap, bar = worst.observed - worst.expected, min(3.0, abs(worst.z))
    alike = [
        level
        for level, size in enumerate(sizes)
        if (size.observed - size.expected) * gap >= gap**2 / 2 and abs(size.z) >= bar
    ]
    limits = (Limit(covariate, tuple(alike)),) if alike else place.limits
    return replace(term, place=replace(place, limits=limits))


def _with_figures(term: Term, scope: Scope) -> Fault:
    size, fault = size_of(term, scope), term.shape.fault
    remedy = {}
    if fault.kind == "location":
        remedy["shift"] = size.observed - size.expected
    elif fault.kind == "scale" and size.expected > 0:
        remedy["scale"] = size.observed / size.expected
    return replace(
        fault,
        unit=fault.unit if fault.unit != "rows" else scope.pool.unit,
        place=term.place,
        count=size.n_rows,
        observed=size.observed,
        expected=size.expected,
        # The best of many looks better than it is, so its interval must hold for them all.
        interval=size.interval(scope.alpha / term.searched),
        remedy=remedy,
    )


def _label_of(term: Term) -> object:
    """The covariate whose labels alone limit a term, if there is one."""
    limits = () if term.place is None else term.place.limits
    is_plain = term.place is not None and term.place.trend is None and len(limits) == 1
    return limits[0].covariate if is_plain and limits[0].covariate.factor else None


def _along(term: Term, place: Place, scope: Scope) -> View:
    """The fault's two figures along the last covariate of its place, within the others."""
    *outer, limit = place.limits
    covariate, factor = limit.covariate, limit.covariate.factor
    bins = range(covariate.n_bins)
    if factor is None:
        step = ceil_div(len(bins), _POINTS)
        parts = [tuple(bins[start : start + step]) for start in bins[::step]]
    else:
        parts = [
            (b,) for b in sorted({*limit.bins, *bins[:_MOST_BARS]}, key=factor.values.__getitem__)
        ]
    insides = {part: Place((*outer, Limit(covariate, part)), 1.0).inside for part in parts}
    sizes = {part: scope.size(term.shape.figure, insides[part]) for part in parts}
    parts = [part for part in parts if sizes[part].n_rows]
    data, model, *_ = zip(*(sizes[part] for part in parts), strict=True)
    name, label = covariate.column.name, figure_name(term.shape.fault)
    if term.shape.fault.kind == "location":  # beside the means, their gap would hardly show
        data, model = tuple(a - b for a, b in zip(data, model, strict=True)), (0.0,) * len(model)
        label += ", less the model's"
    if factor is not None:
        marked = [place for place, (level,) in enumerate(parts) if level in limit.bins]
        ticks = [factor.name_of(level) for (level,) in parts]
        return bars_view(name, ticks, data, model, marked, ylabel=label)
    x = torch.stack([covariate.values[insides[part]].median() for part in parts])
    return curve_view(name, label, x, data, model, region=(limit.ends,))
