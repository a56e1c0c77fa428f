"""One call that finds what is wrong with a model, and says it in words."""

from ._criticize import criticize, monitor
from ._estimate import Estimate
from ._finding import Finding
from ._report import Criticism, could_not_fail
from .features.places import Place, best_places, covariates_of
from .findings.render import name_limits, where_of
from .findings.words import listing, number
from .pool.doubts import copied_rows
from .pool.factors import context_factors
from .pool.subject import Subject
from .sources import runs_apart, source_for
from .sources.denoiser import DenoiserSource
from .sources.denoiser.noising import Noising
from .sources.model import ModelSource
from .sources.request import Batches, Request
from .sources.sequences import SequenceSource
from .sources.stored import EnsembleSource
from .sources.stored.source import StoredSource, extra_axis_first

__all__ = ["Criticism", "Finding", "criticize"]
