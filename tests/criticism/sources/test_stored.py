"""`criticize` on stored draws and on generated tables."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, advised, assert_level, normal, tiny

from torchksd import KSDTest, criticize
from torchksd._criticism.sources import source_for
from torchksd._predictors.base import Request
from torchksd.families import Ensemble, Generated, Quantiles, Sampler


def pool_of(model, x, **options):
    options = {"seed": 0, "n_resamples": 99, "nan_policy": "raise", "max_memory": 2**29} | options
    return source_for(Request(model=model, x=x, **options)).pool()


def quick(model, x, rng=0, **options):
    return criticize(model, x, rng=rng, n_resamples=99, **options)


def table(n, seed):
    rng = np.random.default_rng(seed)
    income = np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))
    job = rng.choice(["clerk", "cook", "nurse"], n)
    return pd.DataFrame({"job": job, "income": income, "age": rng.normal(size=n)})


@given(st.integers(1, 45), st.integers(0, 2), st.booleans())
def test_a_rows_companions_are_its_own_draws_and_each_is_used_once(size, dim, as_array):
    n = 7
    draws = torch.arange(size * n * 2.0).view(size, n, 2)
    moved = draws.movedim(0, dim)
    pool = pool_of(Ensemble(moved.cpu().numpy() if as_array else moved, dim), normal(n, 2))
    assert pool.slots == 1 + min(size, 20)
    for row in range(n):
        found = {tuple(point) for point in pool.x[row, 1:].tolist()}
        assert len(found) == pool.slots - 1
        assert found <= {tuple(point) for point in draws[:, row].tolist()}


@pytest.mark.simulation
@tiny
@pytest.mark.parametrize("size", [1, 45])
def test_a_calibrated_ensemble_holds_the_level_even_if_sorted_and_a_biased_one_fails(size):
    pvalues = []
    for seed in range(150):
        points = 2 * normal(60, seed=1000 + seed) + normal(1 + size, 60, seed=seed)
        ensemble = Ensemble(points[1:].sort(0).values)
        pvalues.append(quick(ensemble, points[0], seed, checks=["column", "context"]).pvalue)
    assert_level(pvalues)
    assert quick(ensemble, points[0] + 1.5).reject


def test_a_finding_names_the_steps_and_cells_under_the_mask_do_not_count():
    draws, y = normal(10, 300, 6, seed=1), normal(300, 6)
    y[:, 3:] += 1
    mask = torch.arange(6) < 2 + torch.arange(300)[:, None] % 5
    y[~mask], draws[:, ~mask] = 1e6, torch.nan
    finding = quick(Ensemble(draws), y, mask=mask).findings[0]
    assert set(finding.columns) == {"x3", "x4", "x5"} and finding.kind == "location"
    assert not quick(Ensemble(draws), y, mask=mask & (torch.arange(6) < 3)).reject


def test_omitted_rows_keep_the_others_beside_their_own_draws():
    y = 100.0 * torch.arange(40.0)
    draws = y + normal(3, 40)
    y[5], draws[:, 9], draws[1, 11] = torch.nan, torch.inf, torch.inf
    pool = pool_of(Ensemble(draws), y, nan_policy="omit")
    assert pool.positions.tolist() == [row for row in range(40) if row not in (5, 9)]
    assert (pool.x[:, 1:] - pool.x[:, :1]).abs().max() < 10
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        pool_of(Ensemble(draws), y.nan_to_num())


def test_draws_are_rounded_as_the_data_were():
    ensemble, y = Ensemble(normal(10, 500, seed=1)), normal(500).ceil()
    assert not quick(ensemble, y, resolution=1, rounding="up").reject
    with advised("grid", match="resolution="):
        assert quick(ensemble, y).reject


def test_half_precision_draws_meet_data_that_are_as_coarse():
    draws, y = (100 + normal(20, 500, seed=1)).bfloat16(), 100 + normal(500)
    report = quick(Ensemble(draws[:, None]), y)
    assert not report.reject and report.warnings == ()
    assert quick(Ensemble(draws), y + 0.5).reject


def test_an_ensemble_may_hold_labels_or_tables():
    labels = np.random.default_rng(0).choice(["cat", "dog", "eel"], (6, 300))
    assert not quick(Ensemble(labels[1:]), labels[0]).reject
    lost = np.where(labels[1:] == "eel", "cat", labels[1:])
    assert "eel" in quick(Ensemble(lost), labels[0]).findings[0].text
    tables = [table(100, seed)[["age", "job", "income"]] for seed in (1, 2, 3)]
    assert not quick(Ensemble(tables), table(100, 0), nan_policy="keep").reject


def test_as_many_draws_as_rows_are_read_along_dim():
    mean = 10 * normal(50, seed=2)
    draws, y = mean + normal(50, 50, seed=1), mean + normal(50)
    report = quick(Ensemble(draws), y)
    assert not report.reject and "dim=0" in report.notes[0]
    assert quick(Ensemble(draws.T, dim=1), y).pvalue == report.pvalue
    assert quick(Ensemble(draws.T), y, context=mean).reject


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda y: criticize(Ensemble(normal(30, 5, 4)), y), r"Ensemble\(draws, dim=1\)"),
        (lambda y: criticize(Ensemble(y), y), r"draws\[None\]"),
        (lambda y: criticize(Ensemble(normal(2, 5, 30, 4)), y), r"reshape\(-1, 30, 4\)"),
        (lambda y: criticize(Ensemble(y[None]), y, fit=True), "leave fit= out"),
        (lambda y: criticize(Generated(y), y, context=y), "Ensemble"),
        (lambda y: criticize(Generated(y[:, :3]), y), "same columns"),
        (lambda y: criticize(Generated(y[:0]), y), "at least 2"),
        (lambda y: Ensemble([y, y[:5]]), "mask="),
        (lambda y: Ensemble(y, dim=2), "dim must be"),
        (lambda y: Generated(torch.nn.Linear(1, 1)), "Sampler"),
        (lambda y: criticize(y, y), "Ensemble.*Quantiles.*Generated"),
        (lambda y: criticize(table(5, 0), y), "Ensemble.*Quantiles.*Generated"),
        (lambda y: KSDTest(Quantiles(y, [0.2, 0.4, 0.6, 0.8])), "criticize"),
    ],
)
def test_a_wrong_call_is_shown_the_right_one(call, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call(normal(30, 4))


@given(st.integers(2, 1500))
def test_generated_rows_are_dealt_out_once_each(size):
    pool = pool_of(Generated(torch.arange(size) + 0.5), normal(50))
    assert (pool.n, pool.slots - 1) == (min(size, 50), min(max(size // 50, 1), 20))
    assert len(pool.x[:, 1:].unique()) == pool.x[:, 1:].numel()


@pytest.mark.simulation
@tiny
def test_a_sorted_generated_table_holds_the_level_and_one_without_holes_fails():
    pvalues = []
    for seed in range(150):
        generated = Generated(table(130, 1000 + seed).sort_values(["job", "age"]))
        options = {"nan_policy": "keep", "checks": ["values", "column"]}
        pvalues.append(quick(generated, table(60, seed), seed, **options).pvalue)
    assert_level(pvalues)
    real = table(300, 0)
    finding = quick(Generated(table(900, 1).dropna()), real, nan_policy="keep").findings[0]
    assert finding.columns[0] == "income" and finding.expected == 0
    assert finding.observed == pytest.approx(real.income.isna().mean())


def test_too_few_generated_rows_are_noted_and_the_report_can_be_saved():
    report = quick(Generated(normal(40, 2, seed=1)), normal(100, 2))
    assert "40 of the 100" in report.notes[0]
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_copies_draw_a_warning_unless_they_are_as_common_as_chance_makes_them():
    real = table(300, 0)
    leaky = pd.concat([table(900, 1), real[:100]])
    with advised("copied rows"):
        quick(Generated(leaky), real, nan_policy="keep")
    for width in (2, 5, 9):
        bits = (normal(1300, width) > 0.3).double()
        assert quick(Generated(bits[300:]), bits[:300]).warnings == ()


def test_a_sampler_that_resamples_draws_a_warning_and_one_of_counts_does_not():
    store, rows = normal(200, 10, seed=1), torch.arange(200.0)
    by_row = Sampler(lambda n, c: store[c.long().flatten(), torch.randint(10, (n,))])
    with advised("repeated draws", match=r"Ensemble\(draws\)"):
        quick(by_row, normal(200), context=rows)
    with advised("repeated draws", match=r"Generated\(rows\)"):
        quick(Sampler(lambda n: store[torch.randint(200, (n,))]), normal(200, 10))
    for rate in (0.5, 30.0, 3000.0):
        counts = Sampler(lambda n, rate=rate: torch.poisson(torch.full((n, 2), rate)))
        assert quick(counts, counts.sample(200)).warnings == ()


def test_the_page_shows_the_real_report(capsys, device):
    if device.type != "cpu":
        pytest.skip("another device draws other resamples")
    page = (ROOT / "docs" / "predictions.md").read_text(encoding="utf-8")
    code, shown = re.findall(r"```\w+\n(.*?)```", page, re.S)[:2]
    exec(code, {})
    assert set(shown.splitlines()) <= {*capsys.readouterr().out.splitlines(), "  …"}
