"""The result of `criticize`, and one fault in it."""

import math
import pickle
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, get_type_hints

from torch import Tensor

from .._report.numbers import Estimate, listing, number, percent
from .._report.saving import PathLike, load_fields, save_result
from .._report.text import entry_lines, html_table, parameter_entries, warning_lines, wrapped
from .._runtime.objects import optional_import
from .checks import CHECKS
from .findings.views import View, plot_views
from .misfit import UNKNOWN, rows_to_decide
from .verdict import TOO_FEW

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_MOST_PANELS = 4


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with the model.

    Attributes:
        check: the name of a check that rejects, such as "column" or "outliers".
        pvalue: that check's, adjusted for all, so a right model has any finding with chance α.
        columns: the names of the columns at fault. Unnamed ones are "x0", "x1", …
        rows: the positions in x of the rows at fault, worst first.
        text: what is wrong and by how much, in the data's units.
        observed, expected: the data's figure and the model's. For the kind "location" they are
            means, and for "scale" standard deviations. A share is between 0 and 1.
        kind: such as "location", "scale", "value", "dependence" or "outliers". It is "unclear" if
            no one fault beats chance. docs/faults.md lists them all.
        where: for each column of the context that limits the fault, a list of its labels, or the
            ends of a range: above the first, and at most the second.
        interval: bounds on `observed - expected`, at the call's `alpha`.
        gain: about how many nats a row the `remedy` would gain on fresh rows; with none, what
            mending the fault would. NaN if that cannot be said.
        remedy: numbers that mend it, such as {"shift": -0.2}, {"factor": 1.1} or
            {"temperature": 1.4}.
        index: the labels of `rows`, if x had an index.

    >>> import torch, torchksd
    >>> x = torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
    >>> x[7, 1] = 12.0
    >>> fault = torchksd.criticize(torchksd.families.Gaussian(2), x, rng=0).faults[0]
    >>> fault.kind, fault.columns, fault.rows
    ('outliers', ('x1',), (7,))
    """

    check: str
    pvalue: float
    columns: tuple[str, ...]
    rows: tuple[int, ...]
    text: str
    observed: float = field(default=math.nan, compare=False)
    expected: float = field(default=math.nan, compare=False)
    kind: str = field(default="unclear", compare=False)
    where: dict[str, Any] = field(default_factory=dict, compare=False)
    interval: tuple[float, float] = field(default=(math.nan, math.nan), compare=False)
    gain: float = field(default=math.nan, compare=False)
    remedy: dict[str, float] = field(default_factory=dict, compare=False)
    index: tuple[Any, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        return self.text

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases before 0.4.0 lack these two.
        self.__dict__.update({"where": {}, "remedy": {}} | state)


@dataclass(frozen=True, eq=False, repr=False)
class Criticism:
    """What `criticize` found. It prints as a report, and shows as a table in a notebook.

    Attributes:
        pvalue: the smallest of the checks' adjusted p-values; valid for all of them together.
        reject: whether `pvalue` ≤ `alpha`.
        findings: one for each check that rejects, which tells of the fault that best explains
            it. Several may tell of the same one; `faults` has each once.
        misfit: the share of rows that the model misplaces: the largest gap that was found between
            the data's share of a region and the model's. The true gap is at least `low`. `high`
            covers only the regions that were looked at, and is NaN if chains stood in for draws.
        tolerance: the misfit that the call accepted, or None.
        separation: the chance that a linear discriminant ranks a row above a draw of the model.
            It misses much that `misfit` finds. NaN for a score alone, and with weights.
        separation_error: its standard error.
        excess_loss: for a `Denoiser`, the nats a row that a better network would gain, at least;
            otherwise NaN. `excess_loss_error` is its standard error.
        pvalues: the adjusted p-value of each check that ran.
        skipped: for each check that did not, the reason.
        model: a fitted copy; or, if nothing was fitted, the model itself. It is None in a report
            from `load`, and in a pickled one if the model cannot be pickled or unpickled.
        parameters: the fitted values by name.
        n_samples: the rows used, without the `n_omitted` that were not finite.
        warnings: the text of every `ReliabilityWarning` of the run.
        notes: what else bears on the verdict, such as where the companions came from.
        method: the model's name, and whether it was fitted.

    >>> import torchksd
    >>> x = torchksd.datasets.load_faithful()
    >>> report = torchksd.criticize(torchksd.families.Gaussian(2), x, rng=0)
    >>> report.reject, report.separation > 0.7, list(report.skipped)
    (True, True, ['context'])
    """

    pvalue: float
    reject: bool
    alpha: float
    findings: tuple[Finding, ...]
    separation: float
    separation_error: float
    pvalues: dict[str, float]
    skipped: dict[str, str]
    model: Any
    parameters: dict[str, Tensor]
    n_samples: int
    n_omitted: int = 0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    method: str = "a model"
    _views: tuple[View, ...] = field(default=())  # one for each fault, and then any others
    excess_loss: float = math.nan
    excess_loss_error: float = math.nan
    _leaders: tuple[int, ...] = ()  # in 0.3.0: for each finding, the first of the same fault
    _advised: frozenset[str] = frozenset()  # the codes of the warnings
    _faults: tuple[Finding, ...] | None = None  # None before 0.4.0
    _looks_at: dict[str, str] | None = None  # of each check that ran
    misfit: Estimate = UNKNOWN
    tolerance: float | None = None
    _unit: str = "rows"  # what the misfit is a share of
    # What keeps the rows from deciding the tolerance, if anything. None before 0.5.0.
    _undecided: str | None = None

    @property
    def within_tolerance(self) -> bool | None:
        """False is a proof. True says that a whole search found no larger misfit.

        It is None if the rows cannot decide, or if no tolerance was given.
        """
        if self.tolerance is None or self._undecided:
            return None
        if self.misfit.low > self.tolerance:
            return False
        return True if self.misfit.high <= self.tolerance else None

    @property
    def faults(self) -> tuple[Finding, ...]:
        """Each fault once, the costliest first. This is what the report prints."""
        if self._faults is not None:
            return self._faults
        return tuple(self.findings[place] for place in self._places())

    def to_dict(self) -> dict[str, float]:
        """The numbers alone, as plain Python values that any logger takes."""
        first = ("pvalue", "reject", "alpha", "separation", "separation_error")
        numbers = {name: getattr(self, name) for name in first} | {"n_findings": len(self.findings)}
        numbers |= {"n_samples": self.n_samples, "n_omitted": self.n_omitted}
        numbers |= {f"{check}_pvalue": pvalue for check, pvalue in self.pvalues.items()}
        names = ("misfit", "misfit_low", "misfit_high", "excess_loss", "excess_loss_error")
        sizes = zip(names, (*self.misfit, self.excess_loss, self.excess_loss_error), strict=True)
        return numbers | {name: size for name, size in sizes if not math.isnan(size)}

    def to_frame(self) -> Any:
        """The faults as a pandas table, with a column for each of their fields."""
        pd = optional_import("pandas", "to_frame")
        names = sorted((each.name for each in fields(Finding)), key=lambda name: name != "kind")
        return pd.DataFrame([asdict(fault) for fault in self.faults], columns=names)

    def save(self, path: PathLike) -> None:
        """Write a .json file that `load` reads, or a .html page. Neither holds the model."""
        state = {name: getattr(self, name) for name in _saved_fields()}
        if self._undecided is None:
            del state["_undecided"]
        save_result(self, path, "Criticism", state, self._headline())

    @classmethod
    def load(cls, path: PathLike) -> "Criticism":
        """Read a .json file that `save` wrote. It runs no code, and `model` is None."""
        return cls(model=None, **load_fields(path, "Criticism", _saved_fields(), ["_undecided"]))

    def plot(self) -> "Figure":
        """The data against the model where the four worst faults lie. It needs matplotlib."""
        if not self._views:
            raise ValueError("This report was made for monitoring, and keeps nothing to plot.")
        views = self._views
        if self._faults is None and self.findings:
            views = tuple(views[place] for place in self._places())
        titles = [fault.text for fault in self.faults]
        panels: dict[object, tuple[View, str]] = {}
        for view, title in zip(views, titles, strict=False):
            panels.setdefault((view.labels, view.marked, view.kind), (view, title))  # none twice
        rest = [(view, "" if titles else "no finding") for view in views[len(self.faults) :]]
        return plot_views([*panels.values()][:_MOST_PANELS] + rest, self._headline())

    def __repr__(self) -> str:
        lines = wrapped(self._headline()) if self.tolerance else [self._headline()]
        for rank, text in enumerate(self._told(), 1):
            lines += wrapped(text, f"  {rank}. ", 5)
        return "\n".join([*lines, *entry_lines(self._entries()), *warning_lines(self.warnings)])

    def _repr_html_(self) -> str:
        rows = [(f"fault {rank}", text) for rank, text in enumerate(self._told(), 1)]
        rows += self._entries() + [("warning", warning) for warning in self.warnings]
        return html_table(self._headline(), rows)

    def __getstate__(self) -> dict[str, Any]:
        """The model is a pickle of its own, so that the rest opens without the model's class."""
        try:
            return self.__dict__ | {"model": None, "_model": pickle.dumps(self.model)}
        except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
            return self.__dict__ | {"model": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_model" in state:
            with suppress(ImportError, AttributeError, RuntimeError):  # gone, or on a missing GPU
                self.__dict__["model"] = pickle.loads(state["_model"])
            del self.__dict__["_model"]

    def __copy__(self) -> "Criticism":
        return replace(self)

    def _places(self) -> list[int]:
        """In a report from before 0.4.0, the place of each finding that is printed."""
        return list(dict.fromkeys(self._leaders or range(len(self.findings))))

    def _told(self) -> list[str]:
        if self._faults is not None:
            return [fault.text + _worth(fault) for fault in self._faults]
        texts = []
        for place in self._places():
            first, *others = (
                f"{finding.check} (p {_equals(finding.pvalue)})"
                for index, finding in sorted(enumerate(self.findings), key=lambda e: e[0] != place)
                if (self._leaders[index] if self._leaders else index) == place
            )
            also = f" Also seen by {listing(others)}." if others else ""
            texts.append(f"{first}: {self.findings[place].text}{also}")
        return texts

    def _headline(self) -> str:
        if self.tolerance is None:
            return f"{self.method}: {self._verdict()}"
        if self._undecided is None:
            return self._earlier_headline(self.tolerance)
        tolerance = f"{100 * self.tolerance:g}%"
        if self.within_tolerance is False:
            size = f"It misplaces {self._size()}, and the tolerance is {tolerance}."
            return f"{self.method}: too far off. {size}"
        if self.within_tolerance:
            text = f"no misfit above {tolerance} was found."
        else:
            lead = "rejected, but " if self.reject else ""
            text = f"{lead}the tolerance of {tolerance} is undecided: {self._undecided}."
        return f"{self.method}: {text}" + f" It misplaces {self._size()}." * (self.misfit.low > 0)

    def _earlier_headline(self, tolerance: float) -> str:
        """That of a report from before 0.5.0, whose search was coarser."""
        answers = {True: "within the tolerance", False: "too far off", None: "too few rows to tell"}
        answer = answers[self.within_tolerance]
        if self.within_tolerance is None and math.isnan(self.misfit.high):
            answer = "it cannot be shown to be within the tolerance without a sampler"
        elif self.within_tolerance is None:
            needed = rows_to_decide(self.misfit, tolerance, self.n_samples)
            answer += f"; about {number(needed, needed / 4)} would decide"
        size = f"It misplaces {self._size()}, and the tolerance is {100 * tolerance:g}%."
        return f"{self.method}: {answer}. {size}"

    def _verdict(self) -> str:
        verdict = "rejected" if self.reject else "not rejected"
        return f"{verdict} at alpha = {self.alpha:g} (p {_equals(self.pvalue)})"

    def _size(self) -> str:
        error = max(self.misfit.value - self.misfit.low, self.misfit.high - self.misfit.value)
        value, low, high = (percent(each, error) for each in self.misfit)
        bounds = f"at least {low}" if math.isnan(self.misfit.high) else f"{low} to {high}"
        return f"{value} of {self._unit} ({bounds})"

    def _misfit(self) -> str:
        size = f"{self._size()}." if self.misfit.low else "none that these rows can show."
        if math.isnan(self.misfit.high):
            return f"{size} There is no upper bound, since chains stood in for the model's draws."
        if not (self.reject and self.misfit.low):
            size += f" Up to {percent(self.misfit.high)} of {self._unit} could have been missed."
        return f"{size} The upper bound covers only the regions that were looked at."

    def _entries(self) -> list[tuple[str, str]]:
        omitted = f" ({self.n_omitted:,} omitted)" if self.n_omitted else ""
        entries = [("rows", f"{self.n_samples:,}{omitted}")]
        entries += [("verdict", self._verdict())] * (self.tolerance is not None)
        if not math.isnan(self.misfit.value):
            entries.append(("misfit", self._misfit()))
        elif not math.isnan(self.separation):  # in a report from before 0.4.0
            area = f"{self.separation:.3f} ± {self.separation_error:.3f}"
            entries.append(("separation", f"{area} (0.5 for a perfect model, 1 for a useless one)"))
        elif self._faults is not None and math.isnan(self.excess_loss):
            entries.append(("misfit", "unknown, with no upper bound: the model gave no draws"))
        if not math.isnan(self.excess_loss):
            value = f"{number(self.excess_loss)} ± {number(self.excess_loss_error)} nats a row"
            entries.append(("excess loss", f"{value} (a lower bound on what is left to gain)"))
        passed = [check for check, pvalue in self.pvalues.items() if pvalue > self.alpha]
        if not self.reject:
            looks_at = self._looks_at or {check: CHECKS[check].looks_at for check in passed}
            entries += [("passed", f"{check}: {looks_at.get(check, '')}") for check in passed]
        else:
            failed = [f"{c} (p {_equals(p)})" for c, p in self.pvalues.items() if c not in passed]
            entries += [("failed", listing(failed))] * bool(self._faults)
            entries += [("passed", listing(passed))] * bool(passed)
        for reason in dict.fromkeys(self.skipped.values()):
            checks = [check for check, why in self.skipped.items() if why == reason]
            entries.append(("skipped", f"{listing(checks)}: {reason}"))
        entries += [("note", note) for note in self.notes]
        return entries + parameter_entries(self.parameters, at_most=12)


def could_not_fail(report: Criticism) -> bool:
    """Whether it passed with too few resamples for some of its checks to reject."""
    return not report.reject and TOO_FEW in report._advised


def _saved_fields() -> dict[str, Any]:
    return {name: kind for name, kind in get_type_hints(Criticism).items() if name != "model"}


def _worth(fault: Finding) -> str:
    is_known = 0 < fault.gain < 1e6
    return f" Worth {number(fault.gain, fault.gain / 4)} nats a row." if is_known else ""


def _equals(pvalue: float) -> str:
    return "< 1e-12" if pvalue < 1e-12 else f"= {pvalue:.2g}"
