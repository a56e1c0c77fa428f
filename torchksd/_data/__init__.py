"""Any input, as a `Sample`: tables, loaders, and the name and kind of each column."""

from .censoring import read_censored
from .codebook import Codebook, match_names
from .columns import Column, Kind, column_names
from .grid import (
    Grid,
    Resolution,
    Window,
    apparent_steps,
    grid_origin,
    parse_resolution,
    stated_grid,
)
from .indexes import Index, check_indexes, index_of
from .loaders import batches, is_loader, row_numbers
from .precision import ROUNDING_ERROR, evident_grid, with_whole_numbers
from .reading import read_chains, read_groups, read_mask, read_sample, without_rows
from .sample import Sample, join_samples
from .tables import Columns, as_rows, column_label, flatten_rows, has_device, read_table
from .weights import end_to_end, read_weights, with_given_weights, with_scaled_weights
