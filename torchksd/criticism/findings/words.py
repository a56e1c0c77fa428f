"""Numbers and lists, as a sentence gives them."""

import math
from collections.abc import Sequence

_LISTED = 10


def number(value: float, scale: float | None = None) -> str:
    """Three significant digits; more, if a difference of `scale` would not show."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    digits = 3
    if scale is not None and 0 < scale < abs(value):
        digits = max(3, 2 + math.ceil(math.log10(abs(value) / scale)))
    return exact(float(f"{value:.{min(digits, 15)}g}"))


def exact(value: float) -> str:
    return f"{value + 0.0:,.15g}"


def percent(share: float) -> str:
    if share in (0, 1) or 0.095 <= share < 0.99:
        return f"{share:.0%}"
    if share >= 0.99:
        return f"{min(share, 0.999):.1%}"
    return f"{100 * share:.2g}%" if share >= 1e-5 else "under 0.001%"


def two_shares(data: float, model: float) -> tuple[str, str]:
    """The data's share and the model's, with enough digits to tell them apart."""
    texts = percent(data), percent(model) if model else "about 0%"
    if texts[0] != texts[1] and (min(data, model) < 0.095 or abs(data - model) > 0.03):
        return texts
    decimals = 1 if abs(data - model) > 0.003 else 2
    return f"{data:.{decimals}%}", f"{model:.{decimals}%}"


def listing(items: Sequence[object]) -> str:
    """Such as "a, b and c". A long list is cut short."""
    texts = [str(item) for item in items[: _LISTED + 1]]
    if len(items) > _LISTED + 1:
        texts[-1] = f"{len(items) - _LISTED:,} more"
    return "".join(texts) if len(texts) < 2 else f"{', '.join(texts[:-1])} and {texts[-1]}"


def name_rows(rows: Sequence[int]) -> str:
    return f"row{'s' if len(rows) > 1 else ''} {listing(rows)}"
