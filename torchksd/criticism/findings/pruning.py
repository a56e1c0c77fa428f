"""One fault shows in many topics. Each is told once, where it shows most plainly."""

from .fault import Fault
from .selector import FURTHER, Found
from .terms import Scope, Term, with_under
from .tilt import Overlap

_EXPLAINED = 0.25  # a fault goes if the others leave less than this share of its z²


def without_explained(found: list[Found], scope: Scope) -> list[Fault]:
    """From the weakest up, drop each that the others explain."""
    found, alpha = sorted(found, key=lambda each: -each.weighed.evidence), scope.alpha
    found[1:] = [
        each
        for each in found[1:]
        if each.weighed.pvalue < FURTHER[0] * alpha and each.z > FURTHER[1]
    ]
    if len(found) > 1:
        terms = with_under(term for each in found for term in each.terms)
        owners = [term for term in terms for _ in term.features]
        overlap = Overlap([feature for term in terms for feature in term.features], scope.weights)

        def added(own: list[Term], others: list[Term]) -> float:
            used = with_under(own) + others
            both = [index for index, term in enumerate(owners) if term in used]
            return overlap.square(both) - overlap.square([i for i in both if owners[i] not in own])

        at_first = found[:]
        for each in reversed(at_first):
            others = [t for other in found if _may_explain(other, each) for t in other.terms]
            left = added(each.terms, others) / max(added(each.terms, []), 1e-9)
            rest = each.weighed._replace(deviance=left * each.weighed.deviance)
            is_explained = others and (left < _EXPLAINED or rest.pvalue > alpha)
            # A direction is named by just a few of its columns, so any column's fault counts.
            causes = at_first if each.fault.kind == "direction" else found
            if is_explained or (
                len(found) > 1 and any(_is_trace_of(other, each) for other in causes)
            ):
                found = [other for other in found if other is not each]
    return [each.fault for each in found]


def _is_trace_of(cause: Found, effect: Found) -> bool:
    """One fault shows in many forms, which a tilt by it does not quite remove."""
    ours, theirs = set(cause.fault.columns), set(effect.fault.columns)
    if effect.fault.kind == "direction":
        return not cause.depth and bool(ours & theirs) and cause.fault.gain > effect.fault.gain / 3
    if cause.fault.kind == "direction":
        return theirs <= ours and effect.fault.gain < cause.fault.gain / (1 if effect.depth else 3)
    is_wide = max(len(ours), len(theirs)) > 2 and (theirs < ours or ours < theirs)
    return is_wide and effect.fault.gain < cause.fault.gain / 10


def _may_explain(cause: Found, effect: Found) -> bool:
    """What is made from columns does not explain them. A shift explains only its own columns'."""
    if cause.topic is effect.topic or cause.depth > effect.depth:
        return False
    ours, theirs = cause.terms[0].shape.fault, effect.terms[0].shape.fault
    if effect.depth or ours.kind not in ("location", "scale"):
        return True
    return theirs.kind in ("location", "scale") and bool(set(ours.columns) & set(theirs.columns))
