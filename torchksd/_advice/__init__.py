"""Every heuristic warning. Each function returns `Advice` or None, and changes nothing."""

from .boundary import DISAGREEMENT, hidden_boundary, unsound_rejection
from .dependence import autocorrelations, dependent_rows, inspected, interleaved_rows
from .grid import GRID, harmful_grid, undeclared_grid, undeclared_steps, understated_grid
from .modes import MODE_WEIGHTS, seldom_crossed, unseen_mode_weights
from .power import dominant_row, hidden_by_u_form, odd_bandwidth
from .recording import degrees, low_precision, ties
from .repeats import REPEATED_ROWS, Records, repeated_rows, row_keys
from .size import SMALL_SAMPLE, many_parameters, narrow_rejection, short_chain
from .weights import dominant_weights
