"""The quadratic form Q of the Stein core: tiled, by features, across ranks. It is private."""

from ._by_blocks import AffineBlocks, BlockGram, is_linear
from ._derivatives import gram_and_loadings, statistic_gradient, statistic_hessian
from ._form import (
    Quadratics,
    SteinForm,
    batches_of_fields,
    bytes_per_field,
    bytes_per_multiplier,
    multiplied,
    pair_with,
    quadratic,
    score_field,
)
from ._row_blocks import RowBlocks
from ._values import AffineField, Field, LazyField, Load, Locations, RowWeights
