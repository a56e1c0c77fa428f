"""What all resampling tests share: their options, and their result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._data.reading import Options
from .._data.recording import Resolution
from .._data.sample import Sample
from .._model.convention import named_values
from .._model.fit import Fit
from .._model.model import Model
from .._report.text import entry_lines, parameter_entries, warning_lines
from .._runtime.modules import State
from .._runtime.workspace import Workspace
from ..families import Family
from ..families._automatic import as_given, describe
from .kernel_choice import MANY_COLUMNS, KernelChoice
from .resampling import Decision, failed_refits, few_resamples

_COLUMNS_SHOWN = 5
_MAY_MISS = 'it can miss a fault in one column of many; try kernel="aggregate"'


@dataclass(frozen=True, eq=False, repr=False)
class TestResult:
    """What a test found. It prints as a short report.

    Attributes:
        statistic: n·KSD². With several kernels, that of the one which counts most against the
            model.
        pvalue: (1 + #{replicates ≥ statistic}) / (1 + #replicates); with several kernels, the
            smallest of theirs, corrected for the choice.
        critical_value: the test rejects when the statistic is above it.
        reject: whether `pvalue` ≤ `alpha`.
        null_distribution: the replicates, less the `n_failed` whose refit failed.
        model: a fitted copy of the family; from `KSDTest`, the model itself.
        parameters: the fitted values by name; empty from `KSDTest`.
        bootstrap: the name of the scheme.
        n_samples: the rows used, without the `n_omitted` that were not finite or had weight 0.
        kernel_pvalues: each kernel's own p-value, in the order given.
        column_pvalues: each column's p-value by name, adjusted for the number of columns; empty
            without column kernels. A small one says that the model's score is wrong along that
            column, given the others. The column's marginal distribution may still be right.
        warnings: the text of every `ReliabilityWarning` of the run.
        method: the name of the test.

    >>> from torchksd import CompositeKSDTest, datasets, families
    >>> result = CompositeKSDTest(families.Gaussian(2))(datasets.load_faithful(), rng=0)
    >>> result.reject, result.to_dict()["n_samples"], list(result.parameters)
    (True, 272, ['mean', 'covariance'])
    """

    __test__ = False  # not for pytest to collect

    statistic: float
    pvalue: float
    critical_value: float
    reject: bool
    alpha: float
    null_distribution: Tensor
    model: Any
    parameters: dict[str, Tensor]
    bootstrap: str
    n_samples: int
    n_failed: int
    n_omitted: int = 0
    kernel_pvalues: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    method: str = "KSD test"
    _effective_rows: float | None = None  # (Σw)²/Σw², if the rows were weighted
    _advised: frozenset[str] = frozenset()  # the codes of the warnings
    column_pvalues: dict[str, float] = field(default_factory=dict)
    _may_miss_a_column: bool = False

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update({"column_pvalues": {}} | saved)  # a release before 0.5.0 saved none

    def to_dict(self) -> dict[str, float]:
        """The numbers alone, as plain Python values that any logger takes."""
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "critical_value": self.critical_value,
            "reject": self.reject,
            "alpha": self.alpha,
            "n_samples": self.n_samples,
            "n_resamples": len(self.null_distribution) + self.n_failed,
            "n_failed": self.n_failed,
            "n_omitted": self.n_omitted,
        }

    def __repr__(self) -> str:
        verdict = "rejected" if self.reject else "not rejected"
        rows = f"{self.n_samples}" + (f" ({self.n_omitted} omitted)" if self.n_omitted else "")
        if self._effective_rows is not None:
            rows += f", weighted; worth {self._effective_rows:.0f} of equal weight"
        calibration = self.bootstrap
        if len(self.null_distribution):
            calibration += f", {len(self.null_distribution)} resamples"
        calibration += f" ({self.n_failed} more failed)" if self.n_failed else ""
        if self.parameters and self.bootstrap in ("wild", "naive", "published"):
            calibration += "; conservative for a fitted model"
        entries = [
            ("p-value", f"{self.pvalue:.4g}"),
            ("statistic", f"{self.statistic:.4g} (critical value {self.critical_value:.4g})"),
            ("rows", rows),
            ("bootstrap", calibration),
        ]
        if rejecting_columns(self):
            entries.append(("columns", _about_columns(self)))
        several = len(self.kernel_pvalues) > 1
        for label, pvalue in self.kernel_pvalues.items():
            entries.append(("kernel", f"{label}: p = {pvalue:.4g}" if several else label))
        if self._may_miss_a_column and not self.reject:
            entries.append(("note", _MAY_MISS))
        entries += parameter_entries(self.parameters, at_most=24)
        headline = f"{self.method}: {verdict} at alpha = {self.alpha:g}"
        return "\n".join([headline, *entry_lines(entries), *warning_lines(self.warnings)])


def rejecting_columns(result: TestResult) -> list[str]:
    """Those that stand out among several, the worst first."""
    pvalues = result.column_pvalues if len(result.column_pvalues) > 1 else {}
    ordered = sorted(pvalues, key=pvalues.__getitem__)
    return [name for name in ordered if pvalues[name] <= result.alpha]


def listed_columns(result: TestResult) -> str:
    """The first few `rejecting_columns`, with their p-values."""
    names = rejecting_columns(result)
    shown = [f"{name} (p = {result.column_pvalues[name]:.3g})" for name in names[:_COLUMNS_SHOWN]]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" * (len(names) > len(shown)))


def _about_columns(result: TestResult) -> str:
    if not result.reject:
        return f"{listed_columns(result)}: suspect, though the test as a whole does not reject."
    return (
        f"{listed_columns(result)}. The model's score is wrong there, given the other columns. If "
        "the columns depend on each other, the cause may lie in another."
    )


def coordinate_names(model: Model) -> list[str]:
    """The data's own names for its columns, or else x0, x1 and so on."""
    columns = model.sample.columns
    if columns is None or len(set(columns)) < model.dim:
        return [f"x{index}" for index in range(model.dim)]
    return list(columns[: model.dim])


class Described(NamedTuple):
    """What was tested, as `TestResult` holds it."""

    method: str
    model: Any
    parameters: State


def describe_fit(test_name: str, family: Family, fit: Fit) -> Described:
    """With a fitted copy of the family; or with the model itself, if nothing was fitted."""
    method = f"{test_name} of {describe(family)}"
    if not len(fit.theta):
        return Described(method, as_given(family), {})
    fitted = fit.model.family_at(fit.theta, fit.model.sample.dtype)
    return Described(method, as_given(fitted), named_values(fitted))


def report(
    decision: Decision,
    sample: Sample,
    workspace: Workspace,
    tested: Described,
    bootstrap: str,
    labels: Sequence[str] = (),
) -> TestResult:
    """The result, after any warnings on the replicates. `labels` name the kernels."""
    workspace.advise(failed_refits(decision))
    workspace.advise(few_resamples(decision))
    return TestResult(
        statistic=decision.statistic,
        pvalue=decision.pvalue,
        critical_value=decision.critical_value,
        reject=decision.pvalue <= decision.alpha,
        alpha=decision.alpha,
        null_distribution=sample.returned(decision.null[decision.kernel].clone()),
        bootstrap=bootstrap,
        n_samples=len(sample),
        n_failed=decision.n_failed,
        n_omitted=sample.n_omitted,
        kernel_pvalues=dict(zip(labels, decision.kernel_pvalues, strict=False)),
        warnings=tuple(workspace.log.texts),
        _effective_rows=None if sample.weights is None else sample.effective_rows,
        _advised=frozenset(workspace.log.codes),
        **tested._asdict(),
    )


def with_columns(
    result: TestResult, decision: Decision, model: Model, kernel: KernelChoice
) -> TestResult:
    """With each column's p-value, or with a note that the kernel is weak for so many columns."""
    pvalues = decision.column_pvalues
    if kernel == "aggregate" and model.dim == 1:  # every kernel is on that column alone
        pvalues = [result.pvalue]
    by_name = dict(zip(coordinate_names(model), pvalues, strict=False))
    may_miss = kernel is None and model.dim >= MANY_COLUMNS
    return replace(result, column_pvalues=by_name, _may_miss_a_column=may_miss)


class ResamplingTest(nn.Module):
    """A test whose attributes hold its `Options`."""

    n_resamples: int
    alpha: float
    progress: bool
    # As class attributes, these also serve tests that were pickled before they existed.
    resolution: Resolution = None
    rounding = "nearest"

    def __init__(
        self,
        n_resamples: int,
        alpha: float,
        nan_policy: str,
        progress: bool,
        max_memory: float | str,
        resolution: Any = None,
        rounding: str = "nearest",
    ) -> None:
        super().__init__()
        options = Options(
            n_resamples=n_resamples,
            alpha=alpha,
            nan_policy=nan_policy,
            progress=progress,
            max_memory=max_memory,
            resolution=resolution,
            rounding=rounding,
        )
        vars(self).update(vars(options))


def options_of(test: ResamplingTest) -> dict[str, Any]:
    """The arguments of `Options`."""
    return {field.name: getattr(test, field.name) for field in fields(Options)}
