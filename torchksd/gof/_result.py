"""The result of a test. Pickles name this module, so it must stay importable."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

_SHOWN_NUMBERS = 12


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
        several = len(self.kernel_pvalues) > 1
        for label, pvalue in self.kernel_pvalues.items():
            entries.append(("kernel", f"{label}: p = {pvalue:.4g}" if several else label))
        if sum(value.numel() for value in self.parameters.values()) <= 2 * _SHOWN_NUMBERS:
            entries += [(name, _format(value)) for name, value in self.parameters.items()]
        width = max(len(name) for name, _ in entries)
        lines = [f"{self.method}: {verdict} at alpha = {self.alpha:g}"]
        lines += [f"  {name:<{width}}  {text}" for name, text in entries]
        for warning in self.warnings:
            lines += textwrap.wrap(warning, 96, initial_indent="  ! ", subsequent_indent="    ")
        return "\n".join(lines)


def _format(value: Tensor) -> str:
    if value.numel() > _SHOWN_NUMBERS:
        return f"shape {tuple(value.shape)}"
    return f"{value.item():.4g}" if value.ndim == 0 else f"[{', '.join(map(_format, value))}]"
