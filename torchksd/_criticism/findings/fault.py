"""A fault as a record, and the sentence that tells it.

In a template, {a|b} is a if the data's figure is the higher one, and b if it is the lower.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..._data.factors import show
from ..._data.places import Place, name_limits, name_range, where_of
from ..._report.numbers import listing, name_rows, name_steps, number, percent
from .views import View

_AXIS_LABELS = {
    "location": "mean of {subject}",
    "factor": "geometric mean of {subject}",
    "events": "events for each row",
    "scale": "standard deviation of {subject}",
    "value": "share in which {subject} is {value}",
    "confidence": "mean log loss",
    "coverage": "coverage of {subject}",
}
_FIGURES = "{observed} ({low} to {high}), where the model has {expected}"
_SHARE = "{observed} of {of} ({low} to {high}), where the model expects {expected}"
_EVENTS = "{n_observed} uncensored values, {ratio} times ({ratios}) the {n_expected} expected"
TEMPLATES = {
    "location": "{subject} is on average {gap} {higher|lower} than the model expects ({gaps}): "
    "{observed} against {expected}.",
    "factor": "{subject} is typically {ratio} times what the model expects ({ratios}): its "
    "geometric mean is {observed} against {expected}.",
    "scale": "{subject} is {ratio} times as spread out as the model expects ({ratios}): its "
    "standard deviation is {observed} against {expected}.",
    "skew": "{subject} is more skewed to the {right|left} than the model expects: "
    f"{{clipped}}its skewness is {_FIGURES}.",
    "tails": "{subject} has {heavier tails|lighter tails, or more peaks,} than the model expects: "
    f"{{clipped}}its kurtosis is {_FIGURES}.",
    "range": f"{{subject}} is {{range}} in {_SHARE}.",
    "value": f"{{subject}} is {{value}} in {_SHARE}.",
    "heaps": f"{{subject}} has heaps and gaps that the model lacks. The heaps hold {_SHARE}.",
    "pattern": f"{{subject}} form a pattern that the model lacks. Its crowded parts hold {_SHARE}.",
    "events": f"{{subject}} is {{direction}} than the model expects: it has {_EVENTS}.",
    "events in a range": f"{{subject}} is {{range}} too {{often|seldom}}: there it has {_EVENTS}.",
    "dependence": f"{{subject}} have a rank correlation of {_FIGURES}.",
    "neighbours": f"{{subject}} have a rank correlation of {_FIGURES}. Its images are too "
    "{rough or noisy|smooth or blurred}.",
    "confidence": "The model is {over|under}-confident: its mean log loss is {observed} nats "
    "({low} to {high}), where it expects {expected}. Divide the logits by a temperature of "
    "{temperature}.",
    "extreme confidence": "The model is {over|under}-confident: its mean log loss is {observed} "
    "nats ({low} to {high}), where it expects {expected}. {Hardly any of its order holds, at any "
    "temperature|The temperature that fits best is near 0}.",
    "decoder": "The tokens fit other settings of the decoder: {settings}.",
    "blurred": "The declared cuts are blurred: {observed} of tokens lie just outside them, as if "
    "the logits that were drawn from differ from these by about {blur}. They may come from another "
    "model, or another precision.",
    "modes": f"The weights of the modes are off: the one {{value}} holds {_SHARE}, as far as its "
    "chains can tell.",
    "ranks": f"The outcome is outside {{cut}} in {_SHARE}.",
    "density": f"The model's {{subject}}, is {{range}} in {_SHARE}.",
    "coverage": f"The {{subject}} is too {{way}}: it covers {_SHARE}.",
    "lag": "The model misses a lag of {lag}: {subject} has a correlation of {observed} ({low} to "
    "{high}) with the error so many steps before, where the model has {expected}.",
    "copies": f"The model misses a lag of {{lag}}: the token so many steps before comes "
    f"again in {_SHARE}.",
    "repetition": "Tokens repeat too {often|seldom, as under a repetition penalty}: the token came "
    f"earlier in its sequence in {_SHARE}.",
    "outliers": "{rows} far outside the model. In {row}, {subject} is {beyond}{observed}, where "
    "the model expects {expected} and mostly stays {usual}. Check the data, or {mend}.",
    "outliers together": "{rows} far outside the model. No one value of {row} is extreme, but its "
    "log density is {observed} beside a typical draw's, and only 1 draw in 100 is below "
    "{expected}. Check the data, or {mend}.",
    "impossible": "{rows} outside the model: it gives probability 0 to {value} in {row}.",
    "junk": "{rows} far outside the model. In {row}, {value} has a log loss of {observed} nats, "
    "where the model expects {expected}.",
    "slope": "Near {near}, the model needs more of its mass at {larger|smaller} {subject}: the log "
    f"density has a slope of {_FIGURES}.",
    "unclear": "The cause is unclear. There is a fault, and two explanations fit about as well.",
    "guess": "The cause is unclear: no one fault stands out from chance. More rows may show it.",
    # A denoiser's.
    "bias": "The network has a bias{part}: the true values average {observed} ({low} to {high}), "
    "and its estimates {expected}.",
    "noise": "The network removes too {little|much} noise{part}: the true noise is {observed} "
    "times its prediction ({low} to {high}).",
    "typical noise": "The network removes too {little|much} noise from typical values{part}: it "
    "predicts {expected} on average, and the true noise that way is {observed} ({low} to {high}).",
    "data": "The network makes its estimates of the rows too {small|large}{part}: the true values "
    "are {observed} times as large ({low} to {high}).",
    "pair": "The network has a dependence wrong: its error in {subject} has a correlation of "
    "{observed} ({low} to {high}) with the noise that it predicts in {other}.",
    "region": "The network is wrong for {region} like {row}{part}: there the true values average "
    "{observed} ({low} to {high}), and its estimates {expected}.",
    "predictable": "The network's errors can be predicted from {region}, but it is unclear how: "
    "no one part or region stands out.",
    "grid": "The data take only {values} values, {step} apart, and the network has not learned "
    "those levels. If they do not matter, add uniform noise of that width to the rows, or start "
    "times= above these levels.",
    "prediction": "The network seems to return {better}, not {given}: read that way, its denoising "
    "loss falls from {observed} to {expected}. Pass prediction={better}.",
    "times": "The network seems to take t from 0 to 1: with t divided by 1,000, its denoising loss "
    "falls from {observed} to {expected}. Pass fn=, and call it there with t / 1000.",
    "units": "The rows seem to be on another scale than in training: their {subject} is "
    "{observed}, and the network expects about {expected}. Rescaling them removes most of the "
    "excess.",
}
_SHARES = {form for form, text in TEMPLATES.items() if _SHARE in text} | {"blurred"}
_OF_DATES = {"higher": "days later", "lower": "days earlier"}


@dataclass(frozen=True)
class Fault:
    """The fields that `Finding` also has are described there."""

    kind: str
    columns: tuple[str, ...] = ()
    subject: str = ""  # what the figures are of
    form: str = ""  # the sentence that tells it, if not that of its kind
    details: Mapping[str, Any] = field(default_factory=dict)  # what else that sentence needs
    unit: str = "rows"
    place: Place | None = None
    count: int = 0  # of the rows that the figures rest on
    observed: float = math.nan
    expected: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    searched: int = 1  # about how many like it were tried
    gain: float = math.nan
    remedy: Mapping[str, float] = field(default_factory=dict)
    rows: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()  # if the rows are sequences, a step of each
    others: tuple["Fault", ...] = ()  # more values or labels with the same fault, or two guesses
    rivals: tuple["Fault", ...] = ()  # that explain the same rows about as well
    view: View | None = None


def figure_name(fault: Fault) -> str:
    """What `observed` and `expected` are, for the axis of a plot."""
    name = _AXIS_LABELS.get(fault.form or fault.kind, "{subject}")
    return name.format_map({"subject": fault.subject, **fault.details})


def render(fault: Fault, label: Callable[[int], object] = int) -> str:
    """`label` gives the name of a row from its position."""
    form = fault.form or fault.kind
    fields = _Fields(fault, label)
    template, start = TEMPLATES[form], _place(fault)
    if start and template[0].isalpha():
        template = template[0].lower() + template[1:]
    text = start + template.format_map(fields)
    if not text.startswith(tuple(f"{name} " for name in fault.columns[:2])):  # the user's own
        text = text[0].upper() + text[1:]
    if fault.place is not None and fault.place.trend is not None:
        text += f" The fault varies with {fault.place.limits[0].covariate.column.name}."
    if fault.kind == "unclear" and fault.others:
        leads = ("One:", "The other:") if form == "unclear" else ("This may be chance:",)
        guesses = zip(leads, fault.others, strict=True)
        return " ".join([text, *(f"{lead} {render(each, label)}" for lead, each in guesses)])
    if fault.others and form != "decoder":
        lead = "The others" if fault.kind == "modes" else "Also off"
        text += f" {lead}: {listing([_briefly(each) for each in fault.others])}."
    if fault.rows and "{row" not in template:
        text += f" It shows most in {_rows(fault, label, 5)}."
    return " ".join([text, *(f"This fits about as well: {render(e, label)}" for e in fault.rivals)])


def limits_of(fault: Fault) -> dict[str, Any]:
    """`Finding.where`."""
    where = where_of(() if fault.place is None else fault.place.limits)
    return where | ({"t": fault.details["times"]} if "times" in fault.details else {})


def name_times(low: float, high: float) -> str:
    return f"t = {number(low)}" + ("" if low == high else f" to {number(high)}")


class _Fields(dict[str, Any]):
    """The words for each field of a template. The user's own text is only ever a value here."""

    def __init__(self, fault: Fault, label: Callable[[int], object]) -> None:
        super().__init__(subject=fault.subject)
        self.fault, self.label = fault, label
        low, high = fault.interval
        gap = fault.observed - fault.expected
        # Two figures that differ must not read the same.
        self.error = min((high - low) / 2, abs(gap)) if math.isfinite(high - low) else None
        self.is_higher = gap > 0
        self.is_date = getattr(fault.details.get("column"), "kind", "") == "date"

    def __missing__(self, key: str) -> str:
        fault, details = self.fault, self.fault.details
        if "|" in key:
            words = key.split("|")[not self.is_higher]
            return _OF_DATES.get(words, words) if self.is_date else words
        observed, expected, (low, high) = fault.observed, fault.expected, fault.interval
        match key:
            case "observed" | "expected":
                return self._figure(getattr(fault, key))
            case "low" | "high":
                return self._figure(expected + (low if key == "low" else high))
            case "gap":
                return number(abs(observed - expected), self.error)
            case "gaps":
                ends = (low, high) if self.is_higher else (-high, -low)
                return " to ".join(number(end, self.error) for end in ends)
            case "ratio" | "ratios":
                gaps = [observed - expected] if key == "ratio" else [low, high]
                unit = expected or math.nan
                ratios = (max(1 + gap / unit, 0.0) for gap in gaps)
                return " to ".join(number(each, (self.error or 0) / unit) for each in ratios)
            case "n_observed" | "n_expected":
                return number(fault.count * getattr(fault, key.removeprefix("n_")), 2.5)
            case "direction":
                return "lower" if self.is_higher == (details["side"] > 0) else "higher"
            case "of":
                return "them" if _place(fault) else fault.unit
            case "range":
                return name_range(details["ends"], details["column"])
            case "usual":
                return "between " + " and ".join(map(self._figure, details["usual"]))
            case "rows":
                return f"{_rows(fault, self.label)} {'lie' if len(fault.rows) > 1 else 'lies'}"
            case "row":
                return _rows(fault, self.label, 1)
            case "cut":
                if details["cut"] < 1:
                    return f"the likeliest that hold {100 * details['cut']:g}% of the probability"
                return f"the model's top {details['cut']:,}"
            case "settings":
                return "; ".join(_setting(each) for each in (fault, *fault.others))
            case "near":
                return listing([f"{name} = {number(x)}" for name, x in details[key].items()])
            case "part":
                return f" in {details[key]}" if details.get(key) else ""
            case "way":
                ways = ("wide", "narrow") if details["is_interval"] else ("high", "low")
                return ways[not self.is_higher]
        value = {**details, **fault.remedy}[key]
        return number(value) if isinstance(value, float) else str(value)

    def _figure(self, value: float) -> str:
        """A value on the scale of the fault's figures, to the digits that its error allows."""
        form, details = self.fault.form or self.fault.kind, self.fault.details
        if form in _SHARES:
            return percent(min(max(value, 0.0), 1.0), self.error)
        if form in ("location", "outliers") and self.is_date:
            return show(round(value, 0 if (self.error or 1) > 0.5 else 3), details["column"])
        if form == "outliers":
            low, high = details["usual"]
            return number(value, (high - low) / 10)
        return number(value, self.error)


def _place(fault: Fault) -> str:
    """The words that open the sentence, if the fault holds only somewhere."""
    if "times" in fault.details:
        return f"At {name_times(*fault.details['times'])}, "
    words = fault.details.get("given") or (fault.place and name_limits(fault.place.limits))
    return f"Where {words} ({fault.count:,} {fault.unit}), " if words else ""


def _briefly(fault: Fault) -> str:
    """Such as "'Oslo' (12% against 20%)"."""
    fields = _Fields(fault, int)
    names = [fault.details.get("value"), fault.place and f"where {name_limits(fault.place.limits)}"]
    name = " ".join(str(name) for name in names if name)
    return f"{name} ({fields['observed']} against {fields['expected']})"


def _setting(fault: Fault) -> str:
    """Such as "top_p = 0.90 (0.89 to 0.91), where none was declared"."""
    fields, name = _Fields(fault, int), fault.subject
    declared = "none" if fault.details["was_off"] else f"{fault.expected:g}"
    found = f"{name} = {fields['observed']} ({fields['low']} to {fields['high']})"
    if name == "top_k":
        low, high = (round(fault.expected + end) for end in fault.interval)
        found = f"top_k = {fault.observed:.0f}" + f" ({low} to {high})" * (low < high)
    return f"{f'no {name}' if fault.details['is_off'] else found}, where {declared} was declared"


def _rows(fault: Fault, label: Callable[[int], object], most: int | None = None) -> str:
    """The rows at fault, or their steps, by name."""
    if fault.steps:
        return name_steps(list(zip(fault.rows, fault.steps, strict=True))[:most])
    return name_rows([label(row) for row in fault.rows[:most]])
