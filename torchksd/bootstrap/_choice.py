"""The scheme for a large sample, when the user has not named one."""

from .._model import has_sound_derivatives
from ..estimators import Fit
from ._projected import MOST_PARAMETERS
from ._recentered import refits_from_totals


def scheme_for_many_rows(fit: Fit) -> str:
    """`recentered`, unless each of its refits would pass over the rows and another scheme serves.

    The other two are linear in their multipliers. They need a score that is smooth in θ.
    """
    model = fit.model
    if refits_from_totals(fit) or model.domain.moving or len(fit.theta) > MOST_PARAMETERS:
        return "recentered"
    if not has_sound_derivatives(model, fit.theta):
        return "recentered"
    return "influence" if fit.has_influence else "projected"
