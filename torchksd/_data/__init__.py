"""Any input, as a `Sample`: tables, loaders, and the name and kind of each column."""

from .columns import Column, Kind, column_names
from .grid import Grid, Resolution, Window, apparent_steps, parse_resolution, stated_grid
from .sample import Sample, join_samples, read_chains, read_sample
from .tables import Columns, as_rows, column_label, flatten_rows
