"""The result of `criticize`. Pickles name this module, so it must stay importable."""

import html
import math
import pickle
import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ._doubts import TOO_FEW
from .checks import CHECKS
from .findings.plots import plot_views
from .findings.views import View
from .findings.words import listing, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 96
_MOST_PANELS = 4
_SHOWN_NUMBERS = 12


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with the model.

    Attributes:
        check: the name of the check that found it, such as "column" or "outliers".
        pvalue: adjusted for all the checks, so a right model has any finding with chance α.
        columns: the names of the columns at fault, worst first. Unnamed ones are "x0", "x1", …
        rows: the positions in x of the rows at fault, worst first.
        text: what is wrong and by how much, in the data's units.
        observed, expected: the two figures that the text compares: the data's and the model's. A
            share is between 0 and 1, though the text gives it as a percentage.

    >>> import torch, torchksd
    >>> x = torch.randn(100, 2, generator=torch.Generator().manual_seed(0))
    >>> x[7, 1] = 12.0
    >>> finding = torchksd.criticize(torchksd.families.Gaussian(2), x, rng=0).findings[0]
    >>> finding.check, finding.columns, finding.rows
    ('outliers', ('x1',), (7,))
    """

    check: str
    pvalue: float
    columns: tuple[str, ...]
    rows: tuple[int, ...]
    text: str
    observed: float = field(default=math.nan, compare=False)
    expected: float = field(default=math.nan, compare=False)

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False, repr=False)
class Criticism:
    """What `criticize` found. It prints as a report, and shows as a table in a notebook.

    Attributes:
        pvalue: the smallest of the checks' adjusted p-values; valid for all of them together.
        reject: whether `pvalue` ≤ `alpha`.
        findings: one for each check that rejects: the likely cause first, then by p-value. The
            printed report gives each fault once, and lists the other checks that saw it.
        separation: the chance that a discriminant ranks a row above a draw of the model: ½ for a
            perfect model and 1 for a useless one. It compares models on the same rows. NaN if
            the model gives only a score.
        separation_error: its standard error.
        excess_loss: for a `Denoiser`, the nats a row that a better network would gain, at least;
            otherwise NaN. `excess_loss_error` is its standard error.
        pvalues: the adjusted p-value of each check that ran.
        skipped: for each check that did not, the reason.
        model: a fitted copy; or, if nothing was fitted, the model itself. A model that cannot be
            pickled, such as a lambda, is None in a pickled report.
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
    _views: tuple[View, ...] = field(default=())  # one a finding; with none, the first columns
    excess_loss: float = math.nan
    excess_loss_error: float = math.nan
    _leaders: tuple[int, ...] = ()  # for each finding, the first that tells of the same fault
    _advised: frozenset[str] = frozenset()  # the codes of the warnings

    def to_dict(self) -> dict[str, float]:
        """The numbers alone, as plain Python values that any logger takes."""
        numbers = {
            "pvalue": self.pvalue,
            "reject": self.reject,
            "alpha": self.alpha,
            "separation": self.separation,
            "separation_error": self.separation_error,
            "n_findings": len(self.findings),
            "n_samples": self.n_samples,
            "n_omitted": self.n_omitted,
        } | {f"{check}_pvalue": pvalue for check, pvalue in self.pvalues.items()}
        if math.isnan(self.excess_loss):
            return numbers
        return numbers | {
            "excess_loss": self.excess_loss,
            "excess_loss_error": self.excess_loss_error,
        }

    def plot(self) -> "Figure":
        """The data against the model where the four worst findings lie. It needs matplotlib."""
        if not self._views:
            raise ValueError("This report was made for monitoring, and keeps nothing to plot.")
        shown = [place for place, _ in self._faults()] or range(len(self._views))
        titles = [f"{finding.check}: {finding.text}" for finding in self.findings]
        titles = titles or ["no finding"] * len(self._views)
        panels: dict[object, tuple[View, str]] = {}
        for view, title in ((self._views[place], titles[place]) for place in shown):
            panels.setdefault(
                (view.labels, view.marked, view.kind), (view, title)
            )  # no picture twice
        return plot_views(list(panels.values())[:_MOST_PANELS], self._headline())

    def __repr__(self) -> str:
        lines = [self._headline()]
        for rank, (place, also) in enumerate(self._faults(), 1):
            finding = self.findings[place]
            label = f"  {rank}. {finding.check} (p {_equals(finding.pvalue)}): "
            lines += _wrap(finding.text, label, 5)
            lines += _wrap(also, " " * 5, 5)
        entries = self._entries()
        width = max(len(name) for name, _ in entries)
        for name, text in entries:
            lines += _wrap(text, f"  {name:<{width}}  ", width + 4)
        for warning in self.warnings:
            lines += _wrap(warning, "  ! ", 4)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        faults = [(self.findings[place], also) for place, also in self._faults()]
        rows = [
            (f.check, f"p {_equals(f.pvalue)}", f"{f.text} {also}".strip()) for f, also in faults
        ]
        rows += [(name, "", text) for name, text in self._entries()]
        rows += [("warning", "", warning) for warning in self.warnings]
        cell = '<td style="text-align: left">{}</td>'
        body = "".join(
            f"<tr>{''.join(cell.format(html.escape(text)) for text in row)}</tr>" for row in rows
        )
        caption = f'<caption style="text-align: left"><b>{html.escape(self._headline())}</b>'
        return f"<table>{caption}</caption>{body}</table>"

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.Pickler(_Discard()).dump(self.model)
        except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
            return self.__dict__ | {"model": None}
        return self.__dict__

    def _faults(self) -> list[tuple[int, str]]:
        """The place of each finding that is printed, and a sentence on those that it stands for."""
        leaders = self._leaders or range(len(self.findings))
        faults = []
        for leader in dict.fromkeys(leaders):
            others = [
                f"{finding.check} (p {_equals(finding.pvalue)})"
                for place, finding in enumerate(self.findings)
                if leaders[place] == leader != place
            ]
            faults.append((leader, f"Also seen by {listing(others)}." if others else ""))
        return faults

    def _headline(self) -> str:
        verdict = "rejected" if self.reject else "not rejected"
        return f"{self.method}: {verdict} at alpha = {self.alpha:g} (p {_equals(self.pvalue)})"

    def _entries(self) -> list[tuple[str, str]]:
        omitted = f" ({self.n_omitted:,} omitted)" if self.n_omitted else ""
        entries = [("rows", f"{self.n_samples:,}{omitted}")]
        if not math.isnan(self.separation):
            value = f"{self.separation:.3f} ± {self.separation_error:.3f}"
            entries.append(
                ("separation", f"{value} (0.5 for a perfect model, 1 for a useless one)")
            )
        if not math.isnan(self.excess_loss):
            value = f"{number(self.excess_loss)} ± {number(self.excess_loss_error)} nats a row"
            entries.append(("excess loss", f"{value} (a lower bound on what is left to gain)"))
        passed = [check for check, pvalue in self.pvalues.items() if pvalue > self.alpha]
        if not self.reject:
            entries += [("passed", f"{check}: {CHECKS[check].looks_at}") for check in passed]
        elif passed:
            entries.append(("passed", listing(passed)))
        for reason in dict.fromkeys(self.skipped.values()):
            checks = [check for check, why in self.skipped.items() if why == reason]
            entries.append(("skipped", f"{listing(checks)}: {reason}"))
        entries += [("note", note) for note in self.notes]
        if sum(value.numel() for value in self.parameters.values()) <= _SHOWN_NUMBERS:
            entries += [(name, _format(value)) for name, value in self.parameters.items()]
        return entries


def could_not_fail(report: Criticism) -> bool:
    """Whether it passed with too few resamples for some of its checks to reject."""
    return not report.reject and TOO_FEW in report._advised


class _Discard:
    def write(self, data: Any) -> None:
        pass


def _equals(pvalue: float) -> str:
    return f"= {pvalue:.2g}" if pvalue >= 1e-12 else "< 1e-12"


def _wrap(text: str, label: str, indent: int) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=label, subsequent_indent=" " * indent)


def _format(value: Tensor) -> str:
    return f"{value.item():.4g}" if value.ndim == 0 else f"[{', '.join(map(_format, value))}]"
