"""Findings on how often a label, a count, a heap or a missing cell occurs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..pool.factors import RARE, Factor
from ..pool.points import Pool
from .account import Account
from .regions import column_view, deviance
from .tilt import strength_of, tilt_of
from .views import View, bars_view
from .words import listing, two_shares

_MOST_BARS = 24
CLEAR = 4.0**2  # a squared z-score, or a deviance, that chance hardly ever gives


@dataclass(frozen=True)
class Shares:
    """Of each level of a factor, among the cells that count."""

    factor: Factor
    data: list[float]
    model: list[float]
    gaps: Tensor  # their deviances


def shares_of(pool: Pool, factor: Factor) -> Shares:
    codes = factor.codes if pool.mask is None else factor.codes[pool.mask[:, factor.index]]
    data, model = (
        (part.flatten().long() + 1).bincount(minlength=1 + len(factor.values))[1:].double()
        / max(1, part.numel())
        for part in (codes[:, 0], codes[:, 1:])
    )
    gaps = deviance(data, model, (len(codes), codes[:, 1:].numel())).nan_to_num(0.0)
    return Shares(factor, data.tolist(), model.tolist(), gaps)


def describe_levels(pool: Pool, factors: Sequence[Factor]) -> Account:
    """The level of these factors whose share is furthest from the model's."""
    shares = max((shares_of(pool, f) for f in factors), key=lambda each: float(each.gaps.max()))
    factor = shares.factor
    level, *others = _worst_levels(shares)
    observed, expected = shares.data[level], shares.model[level]
    data, model = two_shares(observed, expected)
    text = (
        f"{factor.column.name}: {data} of {pool.unit} are {factor.name_of(level)}, where the model "
        f"expects {model}.{_one_sided(shares, level)}"
    )
    is_unordered = bool(factor.part) or pool.is_label(factor.index)
    others = others if is_unordered else []  # a count's neighbours would repeat the finding
    if others:
        also = (
            "{} ({} against {})".format(
                factor.name_of(other).removeprefix("on a ").removeprefix("in "),
                *two_shares(shares.data[other], shares.model[other]),
            )
            for other in others
        )
        text += f" Also off: {listing(list(also))}."
    tilt = tilt_of(pool, torch.stack([factor.codes == each for each in (level, *others)], -1))
    value = factor.values[level]
    if is_unordered or math.isnan(value):
        view = _bars(shares, [level, *others])
    else:
        view = column_view(
            pool, factor.index, ((math.nextafter(value, -math.inf), value),), raw=True
        )
    strength = strength_of(pool, tilt, len(factor.values))
    return Account(
        text, view, (factor.column.name,), (), observed, expected, "share", strength, tilt
    )


def levels_view(pool: Pool, factor: Factor) -> View:
    return _bars(shares_of(pool, factor), [])


def misspelt_labels(pool: Pool) -> list[str]:
    """Notes on labels that one side lacks, but for their case or their spaces."""
    notes = []
    for index, column in enumerate(pool.columns):
        if len({_bare(label) for label in column.labels}) == len(column.labels):
            continue
        data, model = (
            {column.labels[int(code)] for code in part[~part.isnan()].unique().tolist()}
            for part in (pool.x[:, 0, index], pool.x[:, 1:, index])
        )
        spellings = {_bare(label): label for label in sorted(model)}
        pairs = [(own, spellings[_bare(own)]) for own in data - model if _bare(own) in spellings]
        spellings = {_bare(label): label for label in sorted(data)}
        pairs += [(spellings[_bare(own)], own) for own in model - data if _bare(own) in spellings]
        if pairs:
            ours, theirs = min(pairs)
            notes.append(
                f"In {column.name}, the data have {ours!r} and the model has {theirs!r}, which "
                "differ only by case or spaces. They were taken for two labels."
            )
    return notes


def _worst_levels(shares: Shares) -> list[int]:
    """The worst, and up to three more that are clearly off."""
    values = shares.factor.values
    if len(values) == 2 and math.isclose(sum(shares.data) + sum(shares.model), 2):
        # Each of two shares tells the other. Name the missing cells, or else the 1s.
        return [int(values[1] > values[0])]
    gaps = shares.gaps.tolist()
    order = sorted(range(len(gaps)), key=lambda level: -gaps[level])
    return order[:1] + [
        level for level in order[1:4] if gaps[level] > max(CLEAR, gaps[order[0]] / 4)
    ]


def _one_sided(shares: Shares, level: int) -> str:
    """A sentence on a label that only the data have, or only the model."""
    factor = shares.factor
    labels, value = factor.column.labels, factor.values[level]
    if shares.data[level] and shares.model[level]:
        return ""
    if math.isnan(value):
        return f" The {'model leaves' if shares.data[level] else 'data have'} no cell there empty."
    if not labels or value == RARE:
        return ""
    here, there = ("data have", "model has") if shares.data[level] else ("model has", "data have")
    present = shares.model if shares.data[level] else shares.data
    twins = [
        labels[int(other)]
        for other, share in zip(factor.values, present, strict=True)
        if share and math.isfinite(other) and _bare(labels[int(other)]) == _bare(labels[int(value)])
    ]
    text = f" Only the {here} that label."
    if twins:
        text += f" The {there} {twins[0]!r}, which differs from it only by case or spaces."
    return text


def _bare(label: str) -> str:
    return "".join(label.split()).casefold()


def _bars(shares: Shares, named: list[int]) -> View:
    factor = shares.factor
    levels = list(dict.fromkeys([*named, *range(len(factor.values))]))[:_MOST_BARS]
    if not (factor.part or factor.column.kind == "label") and len(levels) > 2:
        levels = named or levels  # the missing cells of a column of numbers
    levels.sort(key=lambda level: (math.isnan(factor.values[level]), factor.values[level]))
    ticks = [factor.name_of(level).removeprefix("on a ").removeprefix("in ") for level in levels]
    data, model = ([100 * part[level] for level in levels] for part in (shares.data, shares.model))
    label = f"{factor.column.name}, by {factor.part}" if factor.part else factor.column.name
    return bars_view(label, ticks, data, model, [levels.index(level) for level in named])
