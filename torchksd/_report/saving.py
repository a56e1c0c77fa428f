"""Results as files: strict, versioned JSON, and a page that stands alone."""

import base64
import dataclasses
import html
import io
import json
import math
import os
import shutil
import types
import typing
import uuid
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch

from .plots import pyplot

PathLike = str | os.PathLike[str]

_VERSION = 1
_MOST_BYTES = 2**28
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; width: 100% }}
caption {{ font-size: 1.15em; padding-bottom: .6em }}
td {{ border-top: 1px solid #ddd; padding: .35em .8em .35em 0; vertical-align: top }}
td:first-child {{ color: #555; white-space: nowrap }}
img {{ max-width: 100%; margin-top: 1.5em }}
</style>
</head>
<body>
{table}
{picture}
</body>
</html>
"""


def save_result(result: Any, path: PathLike, name: str, fields: dict[str, Any], title: str) -> None:
    """By the path's suffix: these fields as JSON, or the result's table and plot as a page."""
    path = Path(path)
    if path.suffix.lower() == ".json":
        document = {"format": f"torchksd.{name}", "version": _VERSION, **_plain(fields)}
        text = json.dumps(document, allow_nan=False) + "\n"
    elif path.suffix.lower() in (".html", ".htm"):
        table, picture = result._repr_html_(), _picture(result)
        text = _PAGE.format(title=html.escape(title), table=table, picture=picture)
    else:
        raise ValueError(f"The file's name must end in .json or .html; got {path.name!r}.")
    _replace_contents(path, text.encode("utf-8", "backslashreplace"))


def _replace_contents(path: Path, content: bytes) -> None:
    """Write beside the file and then swap, so that a failure leaves the old contents whole."""
    if path.exists() and not path.is_file():  # a pipe or a device has no contents to keep
        path.write_bytes(content)
        return
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.write_bytes(content)
        if target.exists():
            target.open("ab").close()  # a file that may not be written may not be replaced
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def load_fields(
    path: PathLike, name: str, kinds: dict[str, Any], optional: Collection[str] = ()
) -> dict[str, Any]:
    """The fields that `save_result` wrote, each checked against its type in `kinds`.

    Those that are `optional` are None if the file lacks them, as an earlier release's does.
    """
    with open(path, "rb") as file:
        content = file.read(_MOST_BYTES + 1)
    start = f"{os.fspath(path)!r} cannot be read as a saved {name}:"
    remedy = "Save it again, with save('name.json')."
    if len(content) > _MOST_BYTES:
        raise ValueError(f"{start} it is larger than {_MOST_BYTES >> 20} MiB, which none is.")
    try:
        # From bytes, it takes a byte order mark and UTF-16 too.
        document = json.loads(content, parse_constant=_refuse_constant)
    except RecursionError:
        raise ValueError(f"{start} it is nested too deeply. {remedy}") from None
    except ValueError as error:
        raise ValueError(f"{start} it is cut short, or is not JSON ({error}). {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != f"torchksd.{name}":
        raise ValueError(f"{start} it holds something else. {remedy}")
    version = document.get("version")
    if isinstance(version, int | float) and version > _VERSION:
        raise ValueError(
            f"{start} its format is version {version}, and this release reads up to {_VERSION}. "
            "Upgrade torchksd."
        )
    try:
        _typed(version, int, "version")
        document = dict.fromkeys(optional) | document
        return {key: _typed(document[key], kind, key) for key, kind in kinds.items()}
    except KeyError as error:
        raise ValueError(f"{start} it has no {error}. {remedy}") from None
    except RecursionError:
        raise ValueError(f"{start} it is nested too deeply. {remedy}") from None
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(f"{start} {error}. {remedy}") from None


def _refuse_constant(name: str) -> None:
    raise ValueError(f"strict JSON has no {name}")


def _picture(result: Any) -> str:
    """The result's plot as an image within the page, or why there is none."""
    try:
        figure = result.plot()
    except (ImportError, ValueError) as reason:
        return f"<p>There is no plot. {html.escape(str(reason))}</p>"
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    pyplot().close(figure)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="The data beside the model" src="data:image/png;base64,{encoded}">'


def _plain(value: Any, is_typed: bool = True) -> Any:
    """JSON has no NaN or ∞, so those are text. A value of no fixed type says what it is."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value) if is_typed else {"number": str(value)}
    if isinstance(value, torch.Tensor):
        dtype = str(value.dtype).removeprefix("torch.")
        return {"dtype": dtype, "shape": [*value.shape], "values": _plain(value.flatten().tolist())}
    if dataclasses.is_dataclass(value):
        kinds = typing.get_type_hints(type(value))
        return {
            key: _plain(getattr(value, key), Any not in typing.get_args(kind))
            for key, kind in kinds.items()
        }
    if isinstance(value, dict):
        convert = _plain if is_typed else _loose
        return {key: convert(each) for key, each in value.items()}
    if isinstance(value, tuple | list | frozenset):
        items = sorted(value) if isinstance(value, frozenset) else value
        return [_plain(each, is_typed) for each in items]
    return value


def _loose(value: Any) -> Any:
    """An entry of a dict whose values have no fixed type. There a tuple is a range."""
    return {"range": _plain(value, False)} if isinstance(value, tuple) else _plain(value, False)


def _from_loose(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_loose(each) for each in value]
    if not isinstance(value, dict):
        return value
    return tuple(_from_loose(value["range"])) if "range" in value else _NOT_FINITE[value["number"]]


def _typed(value: Any, kind: Any, name: str) -> Any:
    """The inverse of `_plain`, for a value of this type. `name` is for the error."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)

    def require(*allowed: type) -> None:
        if type(value) not in allowed:
            raise TypeError(f"{name} should not be of type {type(value).__name__}")

    if kind is Any:
        return _from_loose(value)
    if origin is types.UnionType:
        return None if value is None else _typed(value, arguments[0], name)
    if origin is dict:
        require(dict)
        return {key: _typed(each, arguments[1], name) for key, each in value.items()}
    if origin in (tuple, frozenset) or hasattr(kind, "_fields"):
        require(list)
        arguments = arguments or tuple(typing.get_type_hints(kind).values())
        is_open = origin is frozenset or arguments[-1] is ...
        each_kind = [arguments[0]] * len(value) if is_open else arguments
        if len(each_kind) != len(value):
            raise TypeError(f"{name} should have {len(each_kind)} entries")
        items = [_typed(each, own, name) for each, own in zip(value, each_kind, strict=True)]
        return origin(items) if origin else kind(*items)
    if kind is torch.Tensor:
        require(dict)
        values = _typed(value["values"], tuple[float, ...], name)
        dtype = getattr(torch, _typed(value["dtype"], str, name), None)
        return torch.tensor(values, dtype=torch.float64).to(dtype).view(value["shape"])
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        require(dict)
        hints = typing.get_type_hints(kind)
        return kind(**{key: _typed(value[key], own, key) for key, own in hints.items()})
    if kind is float:
        value = _NOT_FINITE.get(value, value) if isinstance(value, str) else value
        require(float, int)
        return float(value)
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    require(kind)
    return value
