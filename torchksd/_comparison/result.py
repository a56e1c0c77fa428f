"""The result of `compare`."""

import math
import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_type_hints

from .._report.numbers import Estimate, number, spelt
from .._report.plots import DATA_COLOUR, MODEL_COLOUR, pyplot
from .._report.saving import PathLike, load_fields, save_result
from .._report.text import html_table, warning_lines, wrapped
from .._runtime.objects import optional_import
from .ranking import Reversal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_REVERSALS = 3  # that are printed
_TITLES = {
    "log": "the log loss",
    "crps": "the CRPS",
    "energy": "the energy score",
    "pinball": "the pinball loss",
    "denoising": "the denoising loss",
    "hyvarinen": "the Hyvärinen score",
    "<lambda>": "your score",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It prints as a short table.

    Attributes:
        score: the name of the score.
        scores: each model's mean loss, lowest first. Each interval holds by itself.
        differences: each model's score less the best's. These intervals hold all at once, and are
            the ones to judge by: they are paired by row, and so are far narrower.
        best: the name of the model with the lowest score.
        tied: the names of the models that may be best, `best` among them.
        reversals: for each model that is clearly ahead of the best somewhere in the context, the
            surest such place. Each has `model`, `where`, `ahead`, `n_samples` and `text`.
        n_samples: how many were scored of the `unit`, which is "row", "step" or "token".
        n_omitted: how many were masked, not finite or of weight 0.
        warnings: the text of every `ReliabilityWarning` of the run.
        notes: what else bears on the result.

    >>> import torch, torchksd
    >>> law = torch.distributions.Bernoulli(0.5)
    >>> result = torchksd.compare({"coin": law}, torch.tensor([0.0, 1.0] * 5))
    >>> round(result.scores["coin"].value, 3)
    0.693
    """

    score: str
    scores: dict[Any, Estimate]
    differences: dict[Any, Estimate]
    best: Any
    tied: tuple[Any, ...]
    reversals: tuple[Reversal, ...]
    alpha: float
    n_samples: int
    n_omitted: int = 0
    unit: str = "row"
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _advised: frozenset[str] = frozenset()  # the codes of the warnings

    def to_frame(self) -> Any:
        """A pandas table with a row for each model, the best first."""
        pd = optional_import("pandas", "to_frame")
        ends = ("", "_low", "_high")
        columns = ["model", *(f"{stem}{end}" for stem in ("score", "difference") for end in ends)]
        rows = [
            (name, *score, *self.differences[name], name in self.tied)
            for name, score in self.scores.items()
        ]
        return pd.DataFrame(rows, columns=[*columns, "tied"]).set_index("model")

    def save(self, path: PathLike) -> None:
        """Write a .json file that `load` reads, or a .html page."""
        names = {name: name if type(name) in (str, int) else str(name) for name in self.scores}
        state = {name: getattr(self, name) for name in get_type_hints(Comparison)} | {
            "models": tuple(names.values()),
            "scores": tuple(self.scores.values()),
            "differences": tuple(self.differences.values()),
            "best": names[self.best],
            "tied": tuple(names[name] for name in self.tied),
            "reversals": tuple(replace(each, model=names[each.model]) for each in self.reversals),
        }
        save_result(self, path, "Comparison", state, self._headline())

    @classmethod
    def load(cls, path: PathLike) -> "Comparison":
        """Read a .json file that `save` wrote. A name that was no str or int is now a str."""
        by_model = dict.fromkeys(("scores", "differences"), tuple[Estimate, ...])
        kinds = get_type_hints(cls) | by_model | {"models": tuple[Any, ...]}
        state = load_fields(path, "Comparison", kinds)
        names = state.pop("models")
        if not (
            all(type(name) in (str, int) for name in names)
            and all(len(state[field]) == len(set(names)) == len(names) for field in by_model)
            and all(name in names for name in (state["best"], *state["tied"]))
        ):
            raise ValueError(
                f"{str(path)!r} cannot be read as a saved Comparison: its names do not match its "
                "scores. Save it again, with save('name.json')."
            )
        state.update({key: dict(zip(names, state[key], strict=True)) for key in by_model})
        return cls(**state)

    def plot(self) -> "Figure":
        """How far each model is behind the best, with its interval. It needs matplotlib."""
        is_alone = len(self.scores) == 1
        shown = self.scores if is_alone else self.differences
        figure: Figure
        figure, ax = pyplot().subplots(figsize=(7.5, 1.6 + 0.4 * len(shown)), layout="constrained")
        for place, (name, (value, low, high)) in enumerate(shown.items()):
            colour = DATA_COLOUR if name in self.tied else MODEL_COLOUR
            if math.isfinite(value):
                ax.errorbar(value, place, xerr=[[value - low], [high - value]], fmt="o", c=colour)
            else:
                ax.text(0.99, place, "infinite", ha="right", transform=ax.get_yaxis_transform())
        if not is_alone:
            ax.axvline(0, color=MODEL_COLOUR, linewidth=0.8, zorder=0)
        ax.set_yticks(range(len(shown)), map(str, shown), parse_math=False)
        ax.set_ylim(len(shown) - 0.5, -0.5)
        label = "loss" if is_alone else "behind the best"
        ax.set_xlabel(f"{label}, with {100 * (1 - self.alpha):g}% intervals")
        ax.set_title(textwrap.fill(self._headline(), 80), size="medium", parse_math=False)
        return figure

    def __repr__(self) -> str:
        lines = wrapped(self._headline(), indent=0)
        if len(self.scores) > 1:
            table = self._table()
            widths = [max(len(row[column]) for row in table) for column in range(2)]
            lines += [f"  {a:<{widths[0]}}  {b:<{widths[1]}}  {c}".rstrip() for a, b, c in table]
        lines += [line for text in self._remarks() for line in wrapped(text, "  ", 4)]
        return "\n".join([*lines, *warning_lines(self.warnings)])

    def _repr_html_(self) -> str:
        rows = self._table() if len(self.scores) > 1 else []
        rows += [("note", "", text) for text in self._remarks()]
        return html_table(self._headline(), rows + [("warning", "", t) for t in self.warnings])

    def _remarks(self) -> list[str]:
        return [*(each.text for each in self.reversals[:_MOST_REVERSALS]), *self.notes]

    def _headline(self) -> str:
        title = _TITLES.get(self.score, self.score)
        rows = f"{self.n_samples:,} {self.unit}s"
        rows += f" ({self.n_omitted:,} omitted)" if self.n_omitted else ""
        if len(self.scores) == 1:
            return f"For {self.best}, {title} is {spelt(self.scores[self.best])}, on {rows}."
        if any(math.isnan(each.value) for each in self.differences.values()):
            return f"For every model, {title} is infinite, on {rows}."
        return f"{self.best} is best by {title}, on {rows}."

    def _table(self) -> list[tuple[str, str, str]]:
        table = [("", "loss", "behind the best")]
        errors = [(each.high - each.low) / 4 for each in self.differences.values()]
        error = min((error for error in errors if error > 0), default=None)
        for name, loss in self.scores.items():
            behind = "" if name == self.best else spelt(self.differences[name])
            behind += ", too close to call" if behind and name in self.tied else ""
            own = (loss.high - loss.low) / 4
            is_blurred = error is not None and error > 10 * own  # by a far rival's
            table.append((str(name), number(loss.value, own if is_blurred else error), behind))
        return table
