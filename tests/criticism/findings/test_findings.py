"""The words of a report: they are true, they name the cause, and they say it once."""

import math
import pickle
import re

import faults
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as D
from faults import FAULTS
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from torchksd import criticize
from torchksd._data import Column
from torchksd.criticism.findings.tilt import gain
from torchksd.criticism.pool.factors import factors_of
from torchksd.datasets import load_faithful
from torchksd.families import DistributionFamily, GaussianMixture, LogDensity, Sampler, Score

QUICK = [name for name in FAULTS if "flow" not in name]
NUMBER = r"-?[\d,]*\.?\d+(?:e-?\d+)?"


def run(model, x, **options):
    return criticize(model, x, **{"rng": 0, "n_resamples": 199} | options)


def planted(name):
    fault = FAULTS[name]()
    return fault, run(fault.model, fault.x, **fault.options)


def said(report):
    return " ".join(finding.text for finding in report.findings)


def printed_findings(report):
    return re.findall(r"^  \d+\. (\w+) ", str(report), re.M)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def stands_in(text, value):
    """Whether a figure, or that share as a percentage, is in the text to the digits shown."""
    for digits, percent in re.findall(rf"({NUMBER})(%?)", text):
        shown = float(digits.replace(",", ""))
        target = 100 * value if percent else value
        decimals = len(digits.partition(".")[2])
        if abs(shown - target) <= max(0.51 * 10**-decimals, 0.006 * abs(target)):
            return True
    return False


def rows_where(values, phrase):
    """Reads a phrase such as "between 1 and 2", "at 3 or more" or "'Oslo'" as a mask."""
    if phrase == "missing":
        return values.isna()
    if phrase.startswith("on a "):
        return values.dt.day_name() == phrase[5:]
    if phrase.startswith("in "):
        return values.dt.month_name() == phrase[3:]
    if phrase.startswith("'"):
        return values.astype(str) == phrase[1:-1]
    if values.dtype.kind == "M":
        return values >= phrase[:10] if phrase.endswith("or later") else None
    ends = [float(each.replace(",", "")) for each in re.findall(NUMBER, phrase)]
    if phrase.startswith("between"):
        whole = (values.dropna() % 1 == 0).all()
        return values.between(*ends, "both" if whole else "right")
    tests = {"above": values.gt, "below": values.le, "or more": values.ge, "or less": values.le}
    return next((test for word, test in tests.items() if word in phrase), values.eq)(ends[0])


def recount(text, table):
    """The figure that a finding's first sentence states, with its standard error; or None."""

    def share(inside):
        mean = inside.mean()
        return mean, math.sqrt((mean * (1 - mean) + 1 / len(inside)) / len(inside))

    def mean(values):
        return values.mean(), values.std() / math.sqrt(values.count())

    place = r"(?:lie|are) (?:at )?(.+?), where"
    if m := re.match(
        rf"(\w+)(?: has a \w+ .*?| differs .*?)?: \S+ of (the )?rows.*? {place}", text
    ):
        values = table[m[1]].dropna() if m[2] else table[m[1]]
        inside = rows_where(values, m[3])
        return None if inside is None else share(inside)
    if m := re.match(r"(\w+) and (\w+) have a correlation of \S+;", text):
        ranks = table[[m[1], m[2]]].dropna().rank()
        scores = stats.norm.ppf((ranks - 0.5) / len(ranks))
        return np.corrcoef(scores.T)[0, 1], 1 / math.sqrt(len(ranks))
    if m := re.match(r"Where (\w+) is (.+?) \((\d+) rows\), (.*)", text):
        inside = rows_where(table[m[1]], m[2])
        if inside is None:
            return None
        table, text = table[inside], m[4]
    if m := re.match(r"(?:the mean of (\w+) is|(\w+) is on average)", text):
        values = table[m[1] or m[2]]
        return None if values.dtype.kind == "M" else mean(values)
    if m := re.match(r"(\w+) is (.+?) in \S+ of them", text):
        inside = rows_where(table[m[1]], m[2])
        return None if inside is None else share(inside)
    return None


def as_table(x, context=None):
    def named(rows, stem):
        if isinstance(rows, pd.DataFrame):
            return rows
        return pd.DataFrame(rows.reshape(len(rows), -1).double().cpu().numpy()).add_prefix(stem)

    parts = [named(x, "x")] + ([] if context is None else [named(context, "context")])
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def fresh_draws(fault, report, times=30):
    """As a table, with the context beside them."""
    context = fault.options.get("context")
    count = times * len(fault.x)
    if context is not None:
        repeated = pd.concat([as_table(fault.x, context).iloc[:, 1:]] * times)
        draws = report.model.sample(count, context=torch.tensor(repeated.to_numpy()).float())
        return as_table(draws, repeated)
    if isinstance(fault.x, pd.DataFrame):
        return fault.model.module(count)
    return as_table(report.model.sample((count,)))


@settings(max_examples=40)
@given(st.sampled_from([name for name in QUICK if "images" not in name]), st.integers(0, 2**20))
@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
def test_a_findings_figures_are_true_and_stand_in_its_text(name, seed):
    torch.manual_seed(seed)
    fault, report = planted(name)
    data, draws = as_table(fault.x, fault.options.get("context")), fresh_draws(fault, report)
    for finding in report.findings:
        assert stands_in(finding.text, finding.observed), finding
        assert stands_in(finding.text, finding.expected), finding
        if (counted := recount(finding.text, data)) is None:
            continue
        assert finding.observed == pytest.approx(counted[0], rel=1e-4, abs=1e-6), finding
        expected, error = recount(finding.text, draws)
        # Ours rests on 20 draws a row, and this one on 30.
        assert abs(finding.expected - expected) <= 5 * error * math.sqrt(1 + 30 / 20), finding


def test_the_recount_reads_the_first_finding_of_most_faults():
    unread = []
    for name in (name for name in QUICK if name.startswith(("table", "counts", "continuous: a"))):
        fault, report = planted(name)
        assert fault.is_named_by(report.findings[0]), (name, report)
        report.plot().canvas.draw()
        plt.close("all")
        if recount(report.findings[0].text, as_table(fault.x)) is None:
            unread.append(name)
    assert unread == []


def test_a_bit_is_given_as_two_shares():
    fault, report = planted("labels: a wrong intercept")
    first = report.findings[0]
    expected = (fault.options["context"] - 1).sigmoid().mean()
    assert first.check == "values" and " are 1," in first.text
    assert first.observed == pytest.approx(float(fault.x.mean()))
    assert first.expected == pytest.approx(float(expected), abs=0.02)
    assert not re.search("modes|wide|resolution| lie at", said(report))


@pytest.mark.parametrize("name", ["labels: over-confidence", "labels: one class favoured"])
def test_a_class_is_never_described_as_a_number(name):
    fault, report = planted(name)
    assert fault.is_named_by(report.findings[0])
    assert not re.search("wide|spread|resolution|average|narrow|tails", said(report))
    report.plot().canvas.draw()


def test_the_favoured_class_comes_with_both_shares():
    fault, report = planted("labels: one class favoured")
    logits = fault.options["context"] @ faults.class_weights() + (torch.arange(10) == 3)
    assert report.findings[0].observed == pytest.approx(float((fault.x == 3).double().mean()))
    assert report.findings[0].expected == pytest.approx(
        float(logits.softmax(1)[:, 3].mean()), abs=0.015
    )


@pytest.mark.parametrize(
    "name", ["count regression: excess zeros", "continuous: exact zeros, under a fitted t"]
)
@pytest.mark.filterwarnings("ignore:.*censoring")
def test_excess_zeros_come_first_with_their_share(name):
    fault, report = planted(name)
    assert fault.is_named_by(report.findings[0])
    assert report.findings[0].observed == pytest.approx(float((fault.x == 0).double().mean()))
    assert len(printed_findings(report)) <= 2 < len(report.findings)


def test_a_missing_offset_comes_before_the_outliers_that_it_makes():
    smaller = 0
    for _ in range(4):
        fault, report = planted("count regression: no offset")
        smaller += report.pvalues["outliers"] < report.pvalues["context"]
        assert report.findings[0].check == "context" and fault.is_named_by(report.findings[0])
        assert "dose" not in said(report)
    assert smaller
    report.plot().canvas.draw()


@pytest.mark.parametrize("width", [32, 33, 100])
def test_a_wide_context_has_no_cliff(width):
    model = LogDensity(lambda c: D.Normal(0 * c[:, 0], 1.0))
    named = 0
    for _ in range(6):
        c = torch.randn(300, width)
        report = run(model, 0.35 * c[:, 3] + torch.randn(300), context=c)
        named += report.reject and "context3 " in report.findings[0].text
    assert named >= 4  # at a power of 0.95, fewer has a chance of 0.002


def test_one_level_of_a_factor_is_named():
    model = LogDensity(lambda c: D.Normal(0 * c[:, 0], 1.0))
    named = 0
    for _ in range(6):
        site = torch.randint(20, (600,))
        report = run(model, torch.randn(600) + (site == 13), context=site)
        named += report.reject and " is 13 " in report.findings[0].text
    assert named >= 4


def test_a_predictions_own_centre_is_a_context():
    """The user's 60 columns each hold too little of the fault."""
    weights = torch.randn(60) / 60**0.5
    model = LogDensity(lambda c: D.Normal(3 * c @ weights.to(c), 1.0))
    c = torch.randn(300, 60)
    first = run(model, 3.5 * c @ weights + torch.randn(300), context=c).findings[0]
    assert "prediction" in first.text
    assert abs(first.observed) > abs(first.expected)


def test_one_mode_is_not_called_several_and_one_fault_is_printed_once():
    x = D.Poisson(D.LogNormal(1.0, 1.5).sample((1500,))).sample()
    report = run(DistributionFamily(D.NegativeBinomial, total_count=1.0, probs=0.5), x)
    assert len(report.findings) >= 3 and "modes" not in said(report)
    printed = " ".join(str(report).split())
    assert all(printed.count(finding.text) <= 1 for finding in report.findings)
    assert all(f"{finding.check} (p " in printed for finding in report.findings)
    assert len(printed_findings(report)) < len(report.findings)
    assert len({finding.check for finding in report.findings}) == len(report.findings)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_two_faults_are_printed_as_two():
    x = torch.randn(500, 4)
    x[:, 0] += 0.5
    x[:, 3] = 0.6 * x[:, 2] + 0.8 * x[:, 3]
    report = run(D.Independent(D.Normal(torch.zeros(4), 1.0), 1), x)
    assert {"column", "dependence"} <= set(printed_findings(report))


def test_a_stein_finding_gives_how_both_densities_change():
    first = run(Score(lambda x: -x), torch.randn(1500, 1) + 0.7).findings[0]
    place, step = (float(re.search(rf"{word} ({NUMBER})", first.text)[1]) for word in ("=", "by"))
    assert "larger x0" in first.text
    assert math.log(first.observed / first.expected) == pytest.approx(0.7 * step, rel=0.3)
    assert stands_in(first.text, first.observed) and abs(place - 0.7) < 2
    beside_draws = run(GaussianMixture(2, 2), load_faithful(), checks=["stein"]).findings[0]
    assert stands_in(beside_draws.text, beside_draws.observed)


def test_a_channel_is_named_and_mapped():
    def images(n):
        return 0.5 + 0.2 * torch.randn(n, 3, 32, 32)

    x = images(30)
    x[:, 2] += 0.1
    x[11, 2] += 0.1
    report = run(Sampler(lambda n: images(n)), x)
    first = report.findings[0]
    assert "channel 2" in first.text and first.rows[0] == 11
    assert (first.observed, first.expected) == pytest.approx(
        (float(x[:, 2].mean()), 0.5), abs=0.002
    )
    shown = [ax.images[0].get_array() for ax in report.plot().axes[0].child_axes if ax.images]
    assert [round(float(each.mean()), 1) for each in shown[:3]] == [0, 0, 0.1]
    assert [each.shape for each in shown[3:]] == [(32, 32, 3)] * 4


@pytest.mark.parametrize("policy", ["keep", "omit"])
def test_a_true_generator_of_a_table_with_holes_passes(policy):
    model = Sampler(lambda n: faults.shop(n))
    reports = [run(model, faults.shop(300), nan_policy=policy) for _ in range(3)]
    assert sum(report.reject for report in reports) <= 1
    assert (reports[0].n_omitted > 0) == (policy == "omit")
    reports[0].plot().canvas.draw()


def test_both_days_of_a_lost_weekend_are_named():
    text = planted("table: no weekends")[1].findings[0].text
    assert "Saturday" in text and "Sunday" in text


def test_labels_that_never_repeat_are_no_fault():
    def customers(n):
        return pd.DataFrame({"id": [f"c{k}" for k in torch.randint(10**9, (n,)).tolist()]})

    assert sum(run(Sampler(lambda n: customers(n)), customers(150)).reject for _ in range(3)) <= 1


def test_a_rare_misspelling_is_noted_though_it_cannot_reject():
    table = faults.shop(200)
    table.loc[5, "city"] = " oslo"
    report = run(Sampler(lambda n: faults.shop(n)), table, nan_policy="keep")
    assert any("' oslo'" in note and "'Oslo'" in note for note in report.notes)


def test_the_users_labels_stay_text():
    def prices(n, share):
        return pd.DataFrame({"<i>$a_$": np.where(torch.rand(n).cpu() < share, "<b>$x^$", "$\\no$")})

    report = run(Sampler(lambda n: prices(n, 0.2)), prices(200, 0.6))
    page = report._repr_html_()
    assert "&lt;b&gt;$x^$" in page and "<i>" not in page
    figure = report.plot()
    figure.canvas.draw()
    assert "'<b>$x^$'" in [tick.get_text() for tick in figure.axes[0].get_xticklabels()]


def test_counts_hang_from_the_model_in_a_rootogram():
    x = D.NegativeBinomial(4.0, 0.5).sample((400,))
    bars = run(D.Poisson(4.0), x).plot().axes[0].containers[0]
    for value, bar in enumerate(bars[:8]):
        assert bar.get_height() ** 2 == pytest.approx(int((x == value).sum()))
        top = math.sqrt(400 * stats.poisson.pmf(value, 4))
        assert bar.get_y() + bar.get_height() == pytest.approx(top, abs=0.5)


@given(st.lists(st.integers(-200_000, 200_000), min_size=1, max_size=20))
def test_weekdays_and_months_are_the_calendars(days):
    x = torch.tensor(days).double()[:, None] + 0.5
    source = torch.Generator(x.device)
    *_, weekday, month = factors_of(x, 0, Column("day", "date"), None, source)
    dates = [np.datetime64(day, "D").item() for day in days]
    assert weekday.codes[:, 0].tolist() == [date.weekday() for date in dates]
    assert month.codes[:, 0].tolist() == [date.month - 1 for date in dates]


def test_the_gain_is_twice_the_best_log_likelihood():
    features = torch.randn(200, 6, 2)
    features[:, 0] += torch.tensor([0.8, -0.3])
    values = features.double().cpu().numpy()

    def loss(beta):
        weights = np.exp(values @ beta)
        return -2 * np.log(weights[:, 0] / weights.mean(1)).sum()

    assert gain(features) == pytest.approx(-optimize.minimize(loss, [0, 0]).fun, rel=0.01)


@pytest.mark.parametrize("as_embedding", [False, True])
def test_a_model_gets_the_codes_of_a_labelled_context_and_findings_its_labels(as_embedding):
    sites = pd.Categorical.from_codes(torch.randint(3, (400,)).cpu(), ["west", "east", "north"])
    means = torch.nn.Embedding.from_pretrained(torch.tensor([[0.0], [5.0], [10.0]]))
    model = LogDensity(lambda c: D.Normal(means(c)[:, 0] if as_embedding else 5 * c[:, 0], 1.0))
    y = 5 * torch.tensor(sites.codes) + torch.randn(400) + torch.tensor(sites == "east")
    report = run(model, y, context=pd.Series(sites, name="site"))
    assert "site is 'east'" in report.findings[0].text
    assert (report.findings[0].observed, report.findings[0].expected) == pytest.approx(
        (6, 5), abs=0.3
    )
    assert "'east' = 1" in report.notes[0]
