"""The checks, one to a file."""

from . import (
    column,
    confidence,
    context,
    denoising,
    density,
    dependence,
    direction,
    outliers,
    ripples,
    stein,
    values,
)

# The plainest first, as a report lists them.
CHECKS = {
    module.CHECK.name: module.CHECK
    for module in (
        denoising,
        confidence,
        values,
        column,
        context,
        ripples,
        dependence,
        direction,
        density,
        stein,
        outliers,
    )
}
