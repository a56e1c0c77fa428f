"""The `confidence` check on classifiers, and the reductions that it rests on."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from support import keeps_level
from torch import nn
from torch.distributions import Bernoulli, Binomial, Categorical, OneHotCategorical, constraints

from torchksd import criticize
from torchksd._criticism.findings.labels import fit_temperature
from torchksd._predictors.odds import TEMPERATURES, label_probabilities
from torchksd.families import LogDensity


def labelled(n=1000, classes=10, seed=0):
    torch.manual_seed(seed)
    logits = 1.5 * torch.randn(n, classes)
    return logits, Categorical(logits=logits).sample()


def confidence(report):
    return next(finding for finding in report.findings if finding.check == "confidence")


def best_temperature(logits, labels):
    def loss(temperature):
        return float(nn.functional.cross_entropy(logits.double() / temperature, labels))

    return optimize.minimize_scalar(loss, bounds=(0.05, 30), method="bounded").x


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([2, 7, 256, 257, 3000]), st.sampled_from([0.0, 0.1, 2.0]), st.booleans())
def test_the_odds_agree_with_comparing_every_label(count, spread, masked):
    torch.manual_seed(count)
    logits = spread * torch.randn(5, count, dtype=torch.float64)
    if masked:
        logits[:, 0] = -torch.inf
    log_p, labels = logits.log_softmax(1), torch.randint(1, count, (5, 4))
    odds = label_probabilities(log_p, labels)
    lead = log_p[:, None] - log_p.gather(1, labels)[..., None]  # (row, slot, label)
    slack = 0.04 if count > 256 else 0.0
    assert ((lead > slack).sum(2) <= odds.rank).all() and (odds.rank <= (lead > 0).sum(2)).all()
    least, most = ((log_p.exp()[:, None] * (lead <= gap)).sum(2) for gap in (0, slack))
    assert (least - 1e-6 <= odds.tail).all() and (odds.tail <= most + 1e-6).all()
    assert odds.entropy == pytest.approx(Categorical(logits=log_p).entropy(), abs=1e-3)
    exact = (log_p[:, None] / torch.tensor(TEMPERATURES)[:, None]).logsumexp(2)
    assert odds.log_partition[:, 5:-5] == pytest.approx(exact[:, 5:-5], abs=2e-3)


@pytest.mark.parametrize("classes", [3, 1000])
@pytest.mark.parametrize("temperature", [0.3, 0.97, 1.43, 6.0])
def test_the_temperature_is_that_of_maximum_likelihood(classes, temperature):
    logits, labels = labelled(300, classes)
    odds = label_probabilities((logits * temperature).log_softmax(1), labels[:, None])
    found, error, _ = fit_temperature(odds, torch.ones(300, dtype=torch.bool))
    best = best_temperature(logits * temperature, labels)
    assert found == pytest.approx(best, rel=0.005)
    scaled = logits * temperature / best
    p = scaled.softmax(1)
    information = ((p * scaled**2).sum(1) - (p * scaled).sum(1) ** 2).sum()
    assert error == pytest.approx(best / float(information) ** 0.5, rel=0.05)


@pytest.mark.parametrize(("kind", "factor"), [("codes", 0.7), ("one-hot", 0.7), ("density", 1.4)])
def test_a_wrong_temperature_is_the_first_finding(kind, factor):
    logits, labels = labelled()
    x = labels
    model = LogDensity(lambda c: Categorical(logits=c / factor))
    if kind == "one-hot":
        x = nn.functional.one_hot(labels).float()
        model = LogDensity(lambda c: OneHotCategorical(logits=c / factor))
    if kind == "density":
        model = LogDensity(
            lambda y, c: c.gather(1, y.long().view(-1, 1))[:, 0] / factor,
            support=constraints.integer_interval(0, 9),
        )
    report = criticize(model, x, context=logits, rng=0)
    first = report.findings[0]
    assert first.check == first.kind == "confidence"
    assert (first.observed > first.expected) == (factor < 1)
    stated = first.remedy["temperature"]
    assert stated == pytest.approx(best_temperature(logits / factor, labels), abs=0.01)
    law = Categorical(logits=logits / factor)
    assert first.observed == pytest.approx(-float(law.log_prob(labels).mean()), 1e-4)
    assert first.expected == pytest.approx(float(law.entropy().mean()), 1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_shifted_intercept_is_not_called_a_temperature(seed):
    torch.manual_seed(seed)
    c = torch.randn(1000, 1)
    y = Bernoulli(logits=c).sample()
    report = criticize(LogDensity(lambda c: Bernoulli(logits=c - 1)), y, context=c, rng=0)
    finding = confidence(report)
    assert finding.kind == "value" and not finding.remedy
    assert finding.observed == pytest.approx(float(y.mean()))
    assert finding.expected == pytest.approx(float((c - 1).sigmoid().mean()), abs=0.015)
    assert report.findings[0].check == "values"


def test_a_raised_logit_is_named_and_not_called_a_temperature():
    logits, labels = labelled()
    raised = logits + (torch.arange(10) == 3)
    report = criticize(LogDensity(lambda c: Categorical(logits=c)), labels, context=raised, rng=0)
    assert report.findings[0].check == "values"
    assert "confidence" not in [fault.kind for fault in report.faults]
    assert report.findings[0].observed == pytest.approx(float((labels == 3).double().mean()))


def test_a_thousand_classes_do_not_take_a_pass_each():
    logits, labels = labelled(500, 1000)
    sizes = []

    def classifier(c):
        sizes.append(len(c))
        return Categorical(logits=logits[c.flatten()] / 0.7)

    report = criticize(LogDensity(classifier), labels, context=torch.arange(500), rng=0)
    assert report.findings[0].remedy["temperature"] > 1 and sum(sizes) < 100 * 500


def test_wrong_labels_under_a_sure_model_are_junk_and_are_named():
    logits, _ = labelled()
    labels = Categorical(logits=5 * logits).sample()
    labels[:30] = logits[:30].argmin(1)
    model = LogDensity(lambda c: Categorical(logits=5 * c))
    finding = confidence(criticize(model, labels, context=logits, checks=["confidence"], rng=0))
    assert len(finding.rows) >= 20 and set(finding.rows[:20]) <= set(range(30))


def test_counts_are_not_labels():
    torch.manual_seed(0)
    law = Binomial(5, torch.tensor(0.4))
    assert "confidence" not in criticize(law, law.sample((100,)), rng=0).pvalues


class Logistic(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(1, 1)

    def forward(self, c):
        return Bernoulli(logits=self.line(c))


@pytest.mark.simulation
@pytest.mark.parametrize("fit", [False, True])
def test_a_true_classifier_keeps_the_level(fit):
    def rejects(seed):
        torch.manual_seed(seed)
        model, c = Logistic(), 3 * torch.randn(200, 1)
        options = {"checks": ["confidence"], "n_resamples": 99, "fit": fit, "rng": seed}
        return criticize(model, model(c).sample(), context=c, **options).reject

    assert keeps_level(rejects)
