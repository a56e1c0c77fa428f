"""The checks."""

from .columns import COLUMN, DENSITY, RIPPLES
from .context import CONTEXT
from .denoising import DENOISING
from .dependence import DEPENDENCE, DIRECTION
from .labels import CONFIDENCE, VALUES
from .outliers import OUTLIERS
from .stein import STEIN

# The plainest first, as a report lists them.
CHECKS = {
    check.name: check
    for check in (
        DENOISING,
        CONFIDENCE,
        VALUES,
        COLUMN,
        CONTEXT,
        RIPPLES,
        DEPENDENCE,
        DIRECTION,
        DENSITY,
        STEIN,
        OUTLIERS,
    )
}
