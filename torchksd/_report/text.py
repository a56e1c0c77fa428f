"""The one layout of every result, as text and as an HTML table."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from torch import Tensor

_WIDTH = 96
_SHOWN_NUMBERS = 12


def wrapped(text: str, label: str = "", indent: int = 2) -> list[str]:
    """Lines, of which the first starts with the label."""
    return textwrap.wrap(text, _WIDTH, initial_indent=label, subsequent_indent=" " * indent)


def entry_lines(entries: Sequence[tuple[str, str]]) -> list[str]:
    """Names on the left, and their texts aligned on the right."""
    width = max(len(name) for name, _ in entries)
    parts = (wrapped(text, f"  {name:<{width}}  ", width + 4) for name, text in entries)
    return [line for part in parts for line in part]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [line for warning in warnings for line in wrapped(warning, "  ! ", 4)]


def parameter_entries(parameters: Mapping[str, Tensor], at_most: int) -> list[tuple[str, str]]:
    """The fitted values by name, unless there are more numbers than `at_most`."""
    if sum(value.numel() for value in parameters.values()) > at_most:
        return []
    return [(name, _written(value)) for name, value in parameters.items()]


def _written(value: Tensor) -> str:
    if value.numel() > _SHOWN_NUMBERS:
        return f"shape {tuple(value.shape)}"
    return f"{value.item():.4g}" if value.ndim == 0 else f"[{', '.join(map(_written, value))}]"


def html_table(caption: str, rows: Sequence[Sequence[str]]) -> str:
    cell = '<td style="text-align: left">{}</td>'
    cells = ["".join(cell.format(html.escape(text)) for text in row) for row in rows]
    body = "\n".join(f"<tr>{each}</tr>" for each in cells)
    head = f'<caption style="text-align: left"><b>{html.escape(caption)}</b></caption>'
    return f"<table>{head}\n{body}</table>"
