"""A report's faults: each is named, once, with figures that are true."""

import math

import faults
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as D
from faults import FAULTS
from hypothesis import given
from hypothesis import strategies as st
from quick_reports import monitor
from scipy import stats
from support import keeps_level

from torchksd import criticize
from torchksd._data.factors import factors_of
from torchksd._data.sample import Column
from torchksd.families import Ensemble, LogDensity, Sampler, Score

QUICK = [name for name in FAULTS if "flow" not in name]


def run(model, x, **options):
    return criticize(model, x, **{"rng": 0, "n_resamples": 199} | options)


def planted(name):
    fault = FAULTS[name]()
    return fault, run(fault.model, fault.x, **fault.options)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def standard(d):
    return D.Independent(D.Normal(torch.zeros(d), 1.0), 1)


def told(report):
    return {(fault.kind, *fault.columns) for fault in report.faults}


def covers(fault, gap):
    return fault.interval[0] <= gap <= fault.interval[1]


def inside(fault, table):
    rows = np.ones(len(table), bool)
    for name, limit in fault.where.items():
        rows &= (
            table[name].isin(limit)
            if isinstance(limit, list)
            else table[name].between(*limit, "right")
        )
    return rows


def as_table(x, context=None):
    def named(rows, stem):
        if isinstance(rows, pd.DataFrame):
            return rows
        return pd.DataFrame(rows.reshape(len(rows), -1).double().cpu().numpy()).add_prefix(stem)

    parts = [named(x, "x")] + ([] if context is None else [named(context, "context")])
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
def test_an_everyday_fault_comes_first_and_each_check_that_rejects_has_a_finding(name):
    fault, report = planted(name)
    # Heavy tails may throw one row so far that it is told in their place.
    is_thrown = fault.kind == "tails" and report.faults[0].kind == "outliers"
    assert fault.is_named_by(report.faults[0]) or is_thrown, report
    assert report.findings[0].text == report.faults[0].text
    failed = [check for check, pvalue in report.pvalues.items() if pvalue <= report.alpha]
    assert sorted(finding.check for finding in report.findings) == sorted(failed)
    assert len({each.text for each in report.faults}) == len(report.faults)
    gains = [each.gain for each in report.faults]
    assert gains == sorted(gains, reverse=True) and gains[-1] > 0
    assert report.plot().axes


@pytest.mark.parametrize(
    "name",
    [
        "continuous: a shift",
        "continuous: too wide",
        "continuous: skew, under a fitted Gaussian",
        "continuous: a correlation",
        "counts: overdispersion",
        "count regression: excess zeros",
        "count regression: no offset",
        "regression: one site of 20",
        "table: no holes",
        "table: a lost label",
    ],
)
def test_the_observed_figure_is_the_one_that_a_user_would_count(name):
    fault, report = planted(name)
    first = report.faults[0]
    table = as_table(fault.x, fault.options.get("context"))
    values = table[inside(first, table)][list(first.columns)]
    x = values.iloc[:, 0]
    figures = {
        "location": lambda: x.mean(),
        "scale": lambda: x.std(ddof=0),
        "skew": lambda: stats.skew(stats.zscore(x).clip(-5, 5)),
        "dependence": lambda: np.corrcoef(stats.norm.ppf((values.rank() - 0.5) / len(x)).T)[0, 1],
        "value": lambda: (x.isna() | x.isin([0, "Cork"])).mean(),
    }
    assert first.observed == pytest.approx(figures[first.kind](), rel=1e-4)
    assert covers(first, first.observed - first.expected) and not covers(first, 0)


@pytest.mark.simulation
def test_two_faults_are_both_told_and_nothing_else():
    exact = 0
    for _ in range(10):
        x = torch.randn(1000, 4)
        x[:, 0] += 0.6
        x[:, 1] *= 1.4
        exact += told(run(standard(4), x)) == {("location", "x0"), ("scale", "x1")}
        x = torch.randn(1000, 4)
        x[:, 1] = 0.6 * x[:, 0] + 0.8 * x[:, 1]
        x[:, 3] = -0.5 * x[:, 2] + 0.75**0.5 * x[:, 3]
        exact += told(run(standard(4), x)) == {
            ("dependence", "x0", "x1"),
            ("dependence", "x2", "x3"),
        }
    assert exact >= stats.binom.ppf(0.001, 20, 0.95)


def test_a_shift_and_a_stretch_of_one_column_are_two_faults_whose_remedies_mend_them():
    x = 0.6 + 1.5 * torch.randn(1000)
    report = run(D.Normal(0.0, 1.0), x)
    remedy = {key: value for fault in report.faults for key, value in fault.remedy.items()}
    assert told(report) == {("location", "x0"), ("scale", "x0")}
    assert not run(D.Normal(remedy["shift"], remedy["scale"]), x).reject


def test_a_shift_of_whole_ages_with_a_hard_lower_end_is_a_shift():
    def ages(n):
        return (18 + D.Gamma(2.0, 0.1).sample((n,))).floor()

    (fault,) = run(Sampler(lambda n: ages(n) + 4), ages(1000)).faults
    assert fault.kind == "location" and covers(fault, -4)


def test_the_shifts_of_two_columns_that_go_together_are_both_told():
    model = D.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.8], [0.8, 1.0]]))
    assert told(run(model, model.sample((600,)) + 0.5)) == {("location", "x0"), ("location", "x1")}


@pytest.mark.simulation
def test_a_weak_fault_is_named_or_called_unclear_and_its_interval_covers_it():
    named = wrong = covered = 0
    for _ in range(40):
        x = torch.randn(500, 4) * torch.tensor([1.12, 1, 1, 1])
        report = run(standard(4), x, checks=["column", "density"])
        clear = [fault for fault in report.faults if fault.kind != "unclear"]
        right = [fault for fault in clear if (fault.kind, fault.columns) == ("scale", ("x0",))]
        named, wrong = named + len(right), wrong + (len(clear) > len(right))
        covered += sum(covers(fault, 0.12) for fault in right)
    assert named >= 12 and wrong <= stats.binom.ppf(0.999, 40, 0.05)
    assert covered >= stats.binom.ppf(0.001, named, 0.95)


@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
def test_a_rejection_without_a_clear_cause_says_so():
    """The draws are like the data, and only the density is wrong."""
    model = LogDensity(lambda x: -(x - 0.5).square().sum(1) / 2, sample=lambda n: torch.randn(n, 1))
    report = run(model, torch.randn(300, 1), alpha=0.01, n_resamples=999)
    assert report.reject and [fault.kind for fault in report.faults] == ["unclear"]
    assert report.findings[0].check == "stein" and report.plot().axes


def test_the_gain_of_a_shift_is_its_divergence():
    (fault,) = run(D.Normal(0.0, 1.0), 0.3 + torch.randn(10_000)).faults
    assert fault.gain == pytest.approx(fault.observed**2 / 2, rel=0.15) and fault.expected == 0


def test_a_tiny_shift_in_many_rows_is_a_shift():
    x = torch.randn(50_000)
    (fault,) = run(D.Normal(0.0, 1.0), x - x.mean() + 0.018).faults
    assert fault.kind == "location" and covers(fault, 0.018)


@pytest.mark.slow
def test_skewed_errors_that_were_rounded_are_a_skew():
    mean, spread = 50 + 10 * torch.randn(30_000), 3 + torch.rand(30_000)
    y = (mean + spread * (D.Gamma(8.0, 1.0).sample(mean.shape) - 8) / 8**0.5).round()
    (fault,) = run(D.Normal(mean, spread), y, resolution=1).faults
    assert fault.kind == "skew" and 0.4 < fault.observed < 0.8


def test_a_bit_is_placed_by_its_predicted_probability():
    z = 1.5 * torch.randn(60_000) - 1.5
    y = D.Bernoulli(logits=z + 0.5 * (z + 0.7).clamp_min(0)).sample()
    fault = run(D.Bernoulli(logits=z), y).faults[0]
    ((low, high),) = fault.where.values()
    rows = (z.sigmoid() > low) & (z.sigmoid() <= high)
    law = D.Bernoulli(logits=z)
    data, model = {"value": (y, law.mean), "confidence": (-law.log_prob(y), law.entropy())}[
        fault.kind
    ]
    assert 0.1 < low < 0.75
    assert fault.observed == pytest.approx(float(data[rows].mean()), abs=1e-3)
    assert fault.expected == pytest.approx(float(model[rows].mean()), abs=1e-3)


def test_the_labels_of_pixels_get_a_temperature():
    logits = 1.5 * torch.randn(60, 8, 8, 5)
    report = run(D.Categorical(logits=logits / 0.6), D.Categorical(logits=logits).sample())
    (fault,) = report.faults
    assert fault.kind == "confidence" and fault.remedy["temperature"] == pytest.approx(1 / 0.6, 0.1)


def test_a_classifier_that_misses_a_square_is_told_where():
    c = torch.randn(2000, 2)
    logits = torch.stack([c[:, 0], -c[:, 0], 0 * c[:, 0]], 1)
    y = D.Categorical(logits=logits + 0.7 * (c[:, 1:] ** 2 - 1) * torch.eye(3)[2]).sample()
    report = run(D.Categorical(logits=logits), y, context=c)
    assert report.faults[0].kind == "value" and list(report.faults[0].where) == ["context1"]
    assert not any({"top_p", "top_k"} & fault.remedy.keys() for fault in report.faults)


def test_an_outlier_has_its_column_though_the_model_has_far_draws():
    parts = D.Independent(D.Normal(torch.zeros(2, 3), torch.tensor([[1.0], [4.0]])), 1)
    model = D.MixtureSameFamily(D.Categorical(torch.tensor([0.9998, 0.0002])), parts)
    x = torch.randn(2000, 3)
    x[5, 1] = 30.0
    fault = run(model, x).faults[0]
    assert (fault.kind, fault.columns, fault.rows, fault.observed) == (
        "outliers",
        ("x1",),
        (5,),
        30,
    )


def test_rows_are_named_by_their_index_labels():
    table = pd.DataFrame(torch.randn(1000, 2).cpu().numpy(), columns=["a", "b"])
    table.loc[707, "b"] = 12.0
    fault = run(standard(2), table[700:]).faults[0]
    assert (fault.rows, fault.index) == ((7,), (707,)) and "707" in fault.text


def test_two_columns_in_the_same_units_are_told_by_their_difference():
    def stays(n, mixed):
        checkin, nights = 365 * np.random.default_rng(n).random(n), 1 + 6 * torch.rand(n).cpu()
        signs = 1 - 2 * (torch.rand(n).cpu() < mixed)
        return pd.DataFrame({"checkin": checkin, "checkout": checkin + (signs * nights).numpy()})

    fault = run(Sampler(lambda n: stays(n, 0.5)), stays(500, 0.0)).faults[0]
    assert (fault.kind, fault.columns) == ("dependence", ("checkout", "checkin"))
    assert sorted([fault.observed, fault.expected]) in (
        pytest.approx([0, 0.5], abs=0.03),
        pytest.approx([0.5, 1], abs=0.03),
    )


def test_parameters_of_any_size_keep_their_names_and_short_figures():
    sizes = torch.tensor([1e-9, 1.0, 1e14], dtype=torch.float64)
    truth = sizes * (5 + torch.randn(300, 3) + torch.tensor([0.7, 0, 0.7]))
    report = run(Ensemble(sizes * (5 + torch.randn(20, 300, 3))), truth)
    assert told(report) == {("location", "x0"), ("location", "x2")}
    assert all(len(word) < 12 and word != "step" for f in report.faults for word in f.text.split())


def test_groups_widen_the_interval():
    groups = torch.arange(1200) // 20
    x = 0.8 + 0.8 * torch.randn(60)[groups] + 0.6 * torch.randn(1200)
    fault = run(D.Normal(0.0, 1.0), x, groups=groups).faults[0]
    width = fault.interval[1] - fault.interval[0]
    assert width == pytest.approx(2 * 2 * float(x.view(60, 20).mean(1).std()) / 60**0.5, rel=0.02)


def test_a_pocket_of_two_inputs_is_placed():
    c = torch.randn(3000, 4)
    y = torch.randn(3000) + 1.2 * ((c[:, 1] > 0.5) & (c[:, 3] < 0))
    (fault,) = run(D.Normal(0 * y, 1.0), y, context=c).faults
    assert fault.where["context1"] == (pytest.approx(0.5, abs=0.15), math.inf)
    assert fault.where["context3"] == (-math.inf, pytest.approx(0, abs=0.15))


@pytest.mark.parametrize("width", [32, 33, 100])
def test_a_wide_context_has_no_cliff(width):
    c = torch.randn(300, width)
    report = run(D.Normal(torch.zeros(300), 1.0), 0.45 * c[:, 3] + torch.randn(300), context=c)
    assert list(report.faults[0].where) == ["context3"]


def test_a_predictions_own_centre_is_a_context():
    """The user's 60 columns each hold too little of the fault."""
    weights = torch.randn(60) / 60**0.5
    model = LogDensity(lambda c: D.Normal(3 * c @ weights.to(c), 1.0))
    c = torch.randn(300, 60)
    first = run(model, 3.5 * c @ weights + torch.randn(300), context=c).findings[0]
    assert list(first.where) == ["the predicted x0"]
    assert abs(first.observed) > abs(first.expected)


@pytest.mark.parametrize("d", [1, 10])
def test_an_energy_is_told_the_weights_of_its_modes(d):
    parts = D.Independent(D.Normal(torch.tensor([[-5.0], [5.0]]).expand(2, d), 1.0), 1)
    model, truth = (
        D.MixtureSameFamily(D.Categorical(torch.tensor([w, 1 - w])), parts) for w in (0.5, 0.75)
    )
    x = truth.sample((500,))
    (fault,) = run(LogDensity(lambda x: model.log_prob(x)), x).faults
    assert fault.kind == "modes" and fault.observed == pytest.approx(
        float((x[:, 0] < 0).float().mean())
    )
    assert fault.expected == pytest.approx(0.5, abs=0.05)


def test_wrong_weights_of_clusters_are_no_fault_of_dependence():
    parts = D.Independent(D.Normal(torch.tensor([[-5.0], [5.0]]).expand(2, 6), 1.0), 1)
    model, truth = (
        D.MixtureSameFamily(D.Categorical(torch.tensor([w, 1 - w])), parts) for w in (0.5, 0.75)
    )
    assert [fault.kind for fault in run(model, truth.sample((500,))).faults] == ["range"]


def test_a_score_alone_gives_both_slopes():
    first = run(Score(lambda x: -x), torch.randn(1500, 1) + 0.7).faults[0]
    assert first.kind == "slope" and covers(first, 0.7) and not covers(first, 0)


def test_a_channel_is_named_and_mapped():
    def images(n):
        return 0.5 + 0.2 * torch.randn(n, 3, 32, 32)

    x = images(30)
    x[:, 2] += 0.1
    x[11, 2] += 0.1
    report = run(Sampler(lambda n: images(n)), x)
    first = report.findings[0]
    assert {name[2] for name in first.columns} == {"2"} and first.rows[0] == 11
    assert (first.observed, first.expected) == pytest.approx(
        (float(x[:, 2].mean()), 0.5), abs=0.002
    )
    shown = [ax.images[0].get_array() for ax in report.plot().axes[0].child_axes if ax.images]
    assert [round(float(each.mean()), 1) for each in shown[:3]] == [0, 0, 0.1]
    assert [each.shape for each in shown[3:]] == [(32, 32, 3)] * 4


@pytest.mark.parametrize("policy", ["keep", "omit"])
@pytest.mark.simulation
def test_a_true_generator_of_a_table_with_holes_passes_and_one_with_more_holes_fails(policy):
    model, options = Sampler(lambda n: faults.shop(n)), {"nan_policy": policy, "n_resamples": 39}
    assert keeps_level(lambda seed: monitor(model, faults.shop(60), rng=seed, **options).reject)
    table = faults.shop(300)
    report = run(model, table.assign(age=table.age.where(table.age < 45)), nan_policy=policy)
    assert report.faults[0].columns == ("age",) and (report.n_omitted > 0) == (policy == "omit")


def test_both_days_of_a_lost_weekend_are_named():
    text = planted("table: no weekends")[1].findings[0].text
    assert "Saturday" in text and "Sunday" in text


@pytest.mark.simulation
def test_labels_that_never_repeat_are_no_fault():
    def customers(n):
        return pd.DataFrame({"id": [f"c{k}" for k in torch.randint(10**9, (n,)).tolist()]})

    model = Sampler(lambda n: customers(n))
    assert keeps_level(lambda seed: monitor(model, customers(100), rng=seed).reject)
    assert run(model, customers(100).assign(id=["c1", "c2"] * 50)).reject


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


@pytest.mark.parametrize("as_embedding", [False, True])
def test_a_model_gets_the_codes_of_a_labelled_context_and_findings_its_labels(as_embedding):
    sites = pd.Categorical.from_codes(torch.randint(3, (400,)).cpu(), ["west", "east", "north"])
    means = torch.nn.Embedding.from_pretrained(torch.tensor([[0.0], [5.0], [10.0]]))
    model = LogDensity(lambda c: D.Normal(means(c)[:, 0] if as_embedding else 5 * c[:, 0], 1.0))
    y = 5 * torch.tensor(sites.codes) + torch.randn(400) + torch.tensor(sites == "east")
    report = run(model, y, context=pd.Series(sites, name="site"))
    assert report.faults[0].where == {"site": ["east"]}
    assert (report.findings[0].observed, report.findings[0].expected) == pytest.approx(
        (6, 5), abs=0.3
    )
    assert "'east' = 1" in report.notes[0]
