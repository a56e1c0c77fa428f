"""Plumbing that every layer may use. It knows nothing of kernels, models or tests."""

from .backends import full_precision
from .batching import Layout, map_over, vectorizes
from .devices import device_of, dtype_of, input_device, weight_dtypes
from .errors import Advice, FitError, ReliabilityWarning, warn
from .libraries import ask_libraries
from .linalg import (
    COLLINEAR,
    cholesky,
    diagonal,
    identity,
    invert_lower,
    invert_positive,
    matvec,
    outer,
    pseudo_inverse,
    scaled_eigen,
    transform,
)
from .metering import RowMeter
from .modules import (
    Functional,
    State,
    cast,
    cast_copy,
    cast_state,
    eval_mode,
    explaining_absent_weights,
    gradient,
    named_tensors,
    plain_autograd,
    require_unsharded,
    tracked,
    unwrapped,
)
from .options import one_of, positive_float, positive_int, probability, resample_count
from .order import median, running_sum
from .owners import modules_in
from .pivoting import pivoted_cholesky
from .processes import ONE_PROCESS, Processes
from .progress import Progress, enter_stage, one_bar
from .random import Rng, derive, draw_seed, generator, seeded, stream_state
from .replicas import with_averaged_gradients
from .saving import PathLike, html_table, load_fields, save_result
from .workspace import DEFAULT_MAX_MEMORY, Workspace, length, parse_memory, split
