"""The resampling schemes, one to a file. All of it is private."""

from ._choice import scheme_for_many_rows
from ._draws import Draws
from ._influence import Influence
from ._loop import Replicates, join_replicates, replicate
from ._null_fields import NullFields
from ._parametric import Parametric, simulate_and_refit
from ._projected import Projected
from ._published import Naive, Published
from ._recentered import Recentered
from ._scheme import Scheme
from ._taylor import Taylor
from ._wild import Wild

SCHEMES: dict[str, type[Scheme]] = {
    "recentered": Recentered,
    "influence": Influence,
    "projected": Projected,
    "parametric": Parametric,
    "taylor": Taylor,
    "published": Published,
    "naive": Naive,
    "wild": Wild,
}
