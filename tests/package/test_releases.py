"""What each release computed, offered and saved still holds. `release.py` wrote the files."""

import doctest
import functools
import importlib
import inspect
import json
import lzma
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import release
import torch
from support import close, normal, same_result, tiny

import torchksd

pytestmark = tiny
RELEASES = sorted(path.name for path in release.SAVED.iterdir() if path.is_dir())
CASES = list(release.stein_tests())


@functools.cache
def objects(version):
    return pickle.loads((release.SAVED / version / "objects.pkl").read_bytes())


def saved_json(version, name):
    return json.loads((release.SAVED / version / f"{name}.json").read_text())


@pytest.mark.parametrize("version", RELEASES)
def test_every_scheme_gives_the_saved_values(version):
    found = release.scheme_values()
    for name, values in saved_json(version, "schemes").items():
        close(found[name], values, 1e-8)


@pytest.mark.parametrize("name", release.MODULE_SIZES)
@pytest.mark.filterwarnings("ignore:The rows fall into")
def test_real_refits_of_a_users_module_give_the_saved_values(name):
    close(release.module_values(name), saved_json("0.4.0", "modules")[name], 1e-3)


@pytest.mark.parametrize("version", RELEASES)
def test_every_call_that_was_valid_still_is(version):
    found = release.signatures()
    for name, parameters in saved_json(version, "signatures").items():
        assert name in found
        if parameters is None:
            continue
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert found[name][: len(positional)] == positional, name
        assert all(p in found[name] for p in parameters), name
        added = [p for p in found[name] if p not in parameters]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize("version", RELEASES)
@pytest.mark.parametrize("name", [*CASES, "MMD", "BFM", "ustat"])
def test_a_saved_test_gives_its_saved_result(version, name):
    test, x, extra, result = objects(version)["tests"][name]
    found = test(x, rng=0, **extra)
    assert found.statistic == pytest.approx(result.statistic, rel=1e-5)
    assert found.pvalue == pytest.approx(result.pvalue, rel=1e-6)
    assert found.kernel_pvalues == pytest.approx(result.kernel_pvalues)
    if len(result.null_distribution):
        same_result(found, result, 1e-5)


@pytest.mark.parametrize(
    ("version", "name"),
    [(v, name) for v in RELEASES for name in CASES if (v, name) not in release.NEVER_PICKLED],
)
def test_a_saved_diagnosis_opens_whole_and_saves_again(version, name):
    pickled, x, context, expected = objects(version)["diagnoses"][name]
    opened = pickle.loads(pickled)
    for diagnosis in (opened, pickle.loads(pickle.dumps(opened))):
        for part, values in release.readings(diagnosis, x, context).items():
            close(values, expected[part], 1e-5)
        same_result(diagnosis.result, objects(version)["tests"][name][3])
        assert "Worst rows" in str(diagnosis)


@pytest.mark.parametrize("version", RELEASES)
def test_a_saved_limit_law_draws_as_it_did(version):
    law, draws = objects(version)["limit"]
    close(law.sample(5, rng=0).total, draws.total)


def public_names():
    modules = [importlib.import_module(f"torchksd{suffix}") for suffix in release.MODULES]
    pairs = [(module, name) for module in modules for name in module.__all__]
    kept = [pair for pair in pairs if not inspect.ismodule(getattr(*pair))]
    return [pytest.param(module, name, id=name) for module, name in kept]


@pytest.mark.parametrize(("module", "name"), public_names())
def test_every_public_name_has_an_example_that_runs(module, name):
    """With the public names at hand, as they are for a user who has imported them."""
    names = {"torch": torch, "nn": torch.nn, "warnings": warnings}
    names |= {each.id: getattr(*each.values) for each in public_names()}
    example = doctest.DocTestParser().get_doctest(names[name].__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert attempted and not failed


@pytest.mark.parametrize(("module", "name"), public_names())
def test_a_public_class_is_pickled_by_its_public_module(module, name):
    value = getattr(module, name)
    assert pickle.loads(pickle.dumps(value)) is value
    assert value.__module__ == module.__name__ or not inspect.isclass(value)


@pytest.mark.parametrize("version", RELEASES[1:])
def test_a_saved_criticism_opens_whole(version):
    report, text, numbers = objects(version)["criticism"]
    assert report.to_dict() == numbers
    assert " ".join(text.split()) == " ".join(str(report).split())
    assert report.plot() is not None and report.model.dim == 2


@functools.cache
def criticisms(version):
    files = sorted((release.SAVED / version).glob("*criticisms.pkl"))
    return dict(item for file in files for item in pickle.loads(file.read_bytes()).items())


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version in RELEASES[1:] for name in criticisms(version)],
)
def test_a_saved_criticism_of_each_kind_opens_whole_and_saves_again(version, name):
    opened, text, numbers, findings, panels = criticisms(version)[name]
    for report in (opened, pickle.loads(pickle.dumps(opened))):
        assert report.to_dict() == pytest.approx(numbers, nan_ok=True)
        assert " ".join(text.split()) == " ".join(str(report).split())
        for finding, fields in zip(report.findings, findings, strict=True):
            np.testing.assert_equal({key: getattr(finding, key) for key in fields}, fields)
        assert [ax.get_xlabel() for ax in report.plot().axes] == panels
        assert (report.model is None) == (name == "lambda")
        plt.close("all")


@pytest.mark.parametrize("version", RELEASES[3:])
def test_saved_json_opens_as_the_pickle_of_the_same_result_does(version):
    for result, text in pickle.loads((release.SAVED / version / "results.pkl").read_bytes()):
        loaded = type(result).load(release.SAVED / version / f"{type(result).__name__}.json")
        assert str(loaded) == str(result) == text
        assert loaded.to_frame().equals(result.to_frame()) and loaded.plot().axes
    plt.close("all")


@functools.cache
def more(version):
    return pickle.loads(lzma.decompress((release.SAVED / version / "more.pkl.xz").read_bytes()))


@pytest.mark.parametrize(
    ("version", "name"), [(v, n) for v in RELEASES[3:] for n in more(v)["results"]]
)
def test_a_result_of_each_kind_opens_from_both_files_and_writes_the_same_json(
    version, name, tmp_path
):
    result, text, document = more(version)["results"][name]
    if (version, name) == ("0.4.0", "compare, hyvarinen"):  # it printed a loss of -0.54 as -1
        text = text.replace("-1\n", "-0.54\n").replace("loss ", "loss  ").replace("67 ", "67  ")
    path = tmp_path / "result.json"
    path.write_text(document)
    for opened in (result, pickle.loads(pickle.dumps(result)), type(result).load(path)):
        assert str(opened) == text
        opened.save(path)
        assert json.loads(path.read_text()) == json.loads(document)


@pytest.mark.parametrize("version", RELEASES[3:])
def test_diagnoses_of_chains_grids_and_omitted_rows_open_whole(version):
    for pickled, shares, text in more(version)["diagnoses"].values():
        opened = pickle.loads(pickled)
        for diagnosis in (opened, pickle.loads(pickle.dumps(opened))):
            close(diagnosis.row_shares, shares, 1e-5)
            assert str(diagnosis) == text


@pytest.mark.parametrize("version", RELEASES[3:])
def test_a_saved_state_dict_loads(version):
    for name, (test, _, _) in release.stein_tests().items():
        saved = more(version)["states"][name]
        test.load_state_dict(saved)
        torch.testing.assert_close(test.state_dict(), saved, check_device=False)


@pytest.mark.parametrize("version", RELEASES[4:])
def test_a_saved_monitor_goes_on_from_its_pickle_and_from_its_state_dict(version):
    pickled, state, texts = more(version)["monitor"]
    loaded = torchksd.Monitor(normal(200, 2), patience=2, misfit=True)
    loaded.load_state_dict(state)
    for monitor in (pickle.loads(pickle.dumps(pickled)), loaded):
        assert [str(look) for look in monitor.history] == texts
        model = torchksd.families.Gaussian(2)
        model.mean.data.fill_(0.5)
        look = monitor(model)
        assert look.number == 4 and monitor.stalled
        assert look.behind == pytest.approx(monitor.history[2].behind)
        monitor.restore(model)
        close(model.mean, [0.1, 0.1], 1e-6)


@pytest.mark.parametrize("version", RELEASES[4:])
def test_a_saved_test_of_columns_gives_its_saved_result(version):
    test, x, pickled, result, shares = more(version)["columns"]
    found = test(x, rng=0)
    same_result(found, result, 1e-5)
    assert found.column_pvalues == pytest.approx(result.column_pvalues)
    close(pickle.loads(pickled).row_shares, shares, 1e-5)
