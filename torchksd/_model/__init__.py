"""A family on its data: probing it, calling it, its Jacobians and its draws."""

from .affine import AffineScores, affine_scores
from .cells import Cells, Spreader
from .checks import (
    require_finite_scores,
    require_matching_density,
    require_refittable,
    require_sound_scores,
)
from .clusters import find_clusters
from .domain import RefusalError
from .jacobian import Jacobian, directional
from .model import CannotSampleError, Model
from .open_cells import OpenCells
from .smoothness import check_derivatives, has_sound_derivatives, warn_of_jumps_in_x
from .traits import as_parameters, named_values, traits_of
