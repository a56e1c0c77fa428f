"""A report as a table, a JSON file, a page and a pickle."""

import copy
import dataclasses
import errno
import json
import pickle
import sys
import types
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import release
import torch
import torch.distributions as D
from hypothesis import given
from hypothesis import strategies as st
from support import tiny

from torchksd import Criticism, compare, criticize
from torchksd._report import saving
from torchksd.families import LogDensity

pytestmark = tiny
NAME = "<script>alert('ü')</script>"


@pytest.fixture(scope="module")
def report():
    rng = np.random.default_rng(0)
    context = pd.DataFrame({NAME: rng.choice(["nan", "<b>", None], 400), "c": rng.normal(size=400)})
    y = rng.normal(size=400) * (1 + 1.5 * (context.c > 0.5)) + 2 * (context[NAME] == "nan")
    y[3] = 90
    context.index = y.index = pd.date_range("2024-01-01", periods=400)
    law = D.Normal(torch.zeros(400), 1.0)
    return criticize(law, y.rename("$y$"), context=context, nan_policy="keep", rng=0)


def assert_same(found, expected):
    assert str(found) == str(expected)
    for each in dataclasses.fields(Criticism):
        ours, theirs = (getattr(side, each.name) for side in (found, expected))
        if each.name == "parameters":
            torch.testing.assert_close(ours, theirs, check_device=False, rtol=0, atol=0)
        elif each.name != "model":
            assert repr(ours) == repr(theirs) or ours == theirs, each.name


def test_the_frame_has_a_row_for_each_fault(report):
    frame = report.to_frame()
    assert sorted(frame["kind"]) == ["location", "outliers", "scale"]
    assert list(frame["gain"]) == [fault.gain for fault in report.faults]
    assert {NAME: ["nan"]} in list(frame["where"])
    passed = criticize(D.Normal(0.0, 1.0), torch.randn(50), alpha=0.01, rng=0).to_frame()
    assert passed.empty and list(passed.columns) == list(frame.columns)


def test_json_is_strict_and_opens_whole_even_if_it_was_resaved_on_windows(report, tmp_path):
    path = tmp_path / "report.json"
    report.save(path)
    text = json.dumps(
        json.loads(path.read_text(), parse_constant=pytest.fail), indent=1, ensure_ascii=False
    )
    for encoding in (None, "utf-8-sig", "utf-16"):
        if encoding:
            path.write_text(text, encoding, newline="\r\n")
        loaded = Criticism.load(path)
        assert_same(loaded, report)
    assert loaded.model is None and len(loaded.plot().axes) == 3
    plt.close("all")


@pytest.mark.parametrize("name", ["mixture", "score", "quantiles", "denoiser", "pictures"])
def test_reports_from_earlier_releases_and_this_one_go_through_json(name, tmp_path):
    saved = pickle.loads((release.SAVED / "0.3.0" / "criticisms.pkl").read_bytes())[name][0]
    model, x, options = release.criticized()[name]
    for each in (saved, criticize(model, x, rng=0, n_resamples=199, **options)):
        each.save(tmp_path / "report.json")
        assert_same(Criticism.load(tmp_path / "report.json"), each)
        assert each.faults and len(each.to_frame()) == len(each.faults)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "[" * 10**6, "too deeply"),
        (lambda text: text + " " * 2**21, "larger"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: text.replace("torchksd.Criticism", "other"), "something else"),
        (lambda text: text.replace('"alpha": 0.05', '"alpha": "x"'), "alpha"),
        (lambda text: text.replace('"alpha": 0.05', '"alpha": NaN'), "NaN"),
        (lambda text: text.replace('"notes"', '"motes"'), "notes"),
    ],
)
def test_a_bad_file_gets_an_error_that_names_the_cause(
    report, tmp_path, monkeypatch, change, cause
):
    monkeypatch.setattr(saving, "_MOST_BYTES", 2**21)
    path = tmp_path / "report.json"
    report.save(path)
    path.write_text(change(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        Criticism.load(path)


@given(st.data())
def test_any_wrong_field_is_a_value_error_or_harmless(report, tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "changed.json"
    report.save(path)
    document = json.loads(path.read_text())
    part = data.draw(st.sampled_from([document, document["_faults"][0]]))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(
        st.sampled_from([None, 3, "a", [[]], {"a": {}}])
    )
    path.write_text(json.dumps(document))
    try:
        assert str(Criticism.load(path))
    except ValueError as error:
        assert "changed.json" in str(error)


@pytest.fixture(params=["report", "comparison"])
def result(request):
    if request.param == "report":
        return request.getfixturevalue("report")
    return compare({"a": D.Normal(0.0, 1.0), "b": D.Normal(1.0, 1.0)}, torch.randn(100), rng=0)


@pytest.mark.parametrize("suffix", [".json", ".html"])
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_save_that_fails_part_of_the_way_keeps_the_old_file(
    result, tmp_path, monkeypatch, suffix, failure
):
    def write_half(path, content):
        with open(path, "wb") as file:
            file.write(content[: len(content) // 2])
        raise failure

    path = tmp_path / f"result{suffix}"
    path.write_text("the old contents")
    with monkeypatch.context() as patch, pytest.raises(type(failure)):
        patch.setattr(Path, "write_bytes", write_half)
        result.save(path)
    assert path.read_text() == "the old contents" and list(tmp_path.iterdir()) == [path]
    result.save(path)
    assert path.read_bytes().endswith((b"}\n", b"</html>\n")) and list(tmp_path.iterdir()) == [path]


def test_the_page_holds_its_picture_loads_nothing_and_keeps_names_as_text(report, tmp_path):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    report.save(tmp_path / "report.html")
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {tag for tag, _ in tags} & {"script", "link", "a", "iframe"}
    (source,) = (attributes["src"] for _, attributes in tags if "src" in attributes)
    assert source.startswith("data:image/png") and not plt.get_fignums()
    assert all(fault.text in "".join(texts) for fault in report.faults)
    with pytest.raises(ValueError, match=r"\.json or \.html"):
        report.save(tmp_path / "report.txt")


def test_a_pickle_opens_where_the_class_of_its_model_is_gone(monkeypatch):
    module = types.ModuleType("a_users_module")
    exec("def log_prob(x): return -x.square().sum(1) / 2", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    report = criticize(LogDensity(module.log_prob), 1 + torch.randn(100, 1), rng=0)
    pickled = pickle.dumps(report)
    assert pickle.loads(pickled).model is not None and copy.copy(report).model is report.model
    monkeypatch.delitem(sys.modules, module.__name__)
    assert pickle.loads(pickled).model is None
    assert_same(pickle.loads(pickled), report)
