"""A declared decoder gives `generate`'s laws, and a wrong one is named with its settings."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as D

from torchksd import criticize
from torchksd._criticism.sources.decoder import decoder_fault
from torchksd._predictors.sequences.steps import profiles_of
from torchksd.families import Autoregressive

transformers = pytest.importorskip("transformers")
from language_models import build, draw, steps_of, warped  # noqa: E402

SERVER = {"temperature": 0.8, "top_p": 0.9}


@pytest.fixture(scope="module")
def gpt2():
    model = build("gpt2")
    for config in model.config, model.generation_config:
        config.eos_token_id = config.pad_token_id = None
    return model


@pytest.fixture
def logits():
    return torch.randn(20, 50, 400) * (1.5 + 3 * torch.rand(20, 50, 1))


def generate(model, n, length, **decoder):
    starts = torch.randint(60, (n, 1))
    options = {"do_sample": True, "top_k": 0, "max_new_tokens": length, "output_scores": True}
    mask = torch.ones_like(starts)
    return model.generate(
        starts, attention_mask=mask, return_dict_in_generate=True, **options | decoder
    )


def faults(model, x, **declared):
    return criticize(Autoregressive(model, **declared), x, rng=0, n_resamples=199).faults


@pytest.mark.libraries
@settings(max_examples=6)
@given(
    st.sampled_from([0.6, 1.0, 1.4]),
    st.sampled_from([0, 1, 12, 500]),
    st.sampled_from([1.0, 0.5, 0.9]),
    st.sampled_from([None, 0.2]),
)
def test_the_laws_are_those_of_generate(gpt2, temperature, top_k, top_p, min_p):
    torch.manual_seed(0)
    decoder = {"temperature": temperature, "top_k": top_k, "top_p": top_p, "min_p": min_p}
    output = generate(gpt2, 4, 6, **decoder)
    log_p = torch.stack(output.scores, 1).log_softmax(2).gather(2, output.sequences[:, 1:, None])
    found = steps_of(Autoregressive(gpt2, **decoder), output.sequences).log_p[:, 0]
    torch.testing.assert_close(found, log_p.flatten(), atol=1e-4, rtol=0)


@pytest.mark.libraries
def test_a_wide_nucleus_is_that_of_transformers():
    logits = torch.randn(2, 5, 6000)
    x = draw(logits, top_p=0.95)
    expected = warped(logits, top_p=0.95).log_softmax(2).gather(2, x[..., None]).flatten()
    found = steps_of(Autoregressive(logits, top_p=0.95), x).log_p[:, 0]
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.libraries
def test_a_server_that_runs_at_another_temperature_is_named(gpt2):
    fault = faults(gpt2, generate(gpt2, 40, 25, top_p=0.9).sequences, **SERVER)[0]
    assert (fault.kind, fault.expected) == ("decoder", 0.8)
    assert fault.remedy == pytest.approx({"temperature": 1.0}, abs=0.02)
    assert fault.interval[0] <= 0.2 <= fault.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("used", "declared", "remedy"),
    [
        (SERVER, {}, SERVER),
        ({}, SERVER, {"temperature": 1.0, "top_p": 1.0}),
        ({"top_k": 40}, {"top_k": 50}, {"top_k": 40}),
        ({"min_p": 0.05}, {"top_k": 20}, {"min_p": 0.05, "top_k": 0}),
    ],
)
def test_the_settings_that_differ_are_named(logits, used, declared, remedy):
    (fault,) = faults(logits, draw(logits, **used), **declared)
    assert fault.kind == "decoder"
    # One more may be named by chance. benchmarks/decoders.py counts how often.
    assert {name: fault.remedy[name] for name in remedy} == pytest.approx(remedy, rel=0.08)


def test_a_true_decoder_gives_no_setting(logits):
    rows = logits.flatten(0, 1)[:400]
    for decoder in {}, SERVER, SERVER | {"top_k": 30, "min_p": 0.02}:
        profiles = profiles_of(rows, draw(rows, **decoder)[:, None], torch.full((400, 1), 4e-4))
        assert decoder_fault([profiles], decoder, 0.05) is None


def test_another_model_behind_the_declared_decoder_is_not_taken_for_other_settings(logits):
    x = draw(logits + 0.3 * torch.randn_like(logits), **SERVER)
    outside = warped(logits, **SERVER).gather(2, x[..., None]).isinf().float().mean()
    fault = faults(logits, x, **SERVER)[0]
    assert fault.kind == "outliers" and fault.observed == pytest.approx(float(outside), abs=0.005)


def test_a_banned_token_is_told_beside_the_decoder(logits):
    logits[..., 7] += 7
    x = draw(warped(logits, top_k=20).index_fill(2, torch.tensor([7]), -math.inf))
    found = {fault.kind: fault for fault in faults(logits, x)}
    assert found["decoder"].remedy["top_k"] == 20 and found["value"].observed == 0


def test_rounding_at_a_cut_makes_no_token_impossible(logits):
    x = draw(logits, **SERVER, top_k=20)
    rounded = logits.bfloat16()
    assert warped(rounded.float(), **SERVER, top_k=20).gather(2, x[..., None]).isinf().any()
    assert steps_of(Autoregressive(rounded, **SERVER, top_k=20), x).log_p.isfinite().all()


@pytest.mark.parametrize(
    "settings", [{"temperature": 0}, {"top_k": 0.9}, {"top_p": 90}, {"min_p": -1}]
)
def test_a_bad_setting_is_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Autoregressive(torch.zeros(2, 5, 3), **settings)


def test_laws_of_numbers_take_no_decoder():
    law = D.Normal(torch.zeros(2, 9), 1.0)
    with pytest.raises(ValueError, match="for tokens"):
        criticize(Autoregressive(law, temperature=0.5), law.sample())


def test_a_text_context_names_the_sequences_at_fault(logits):
    servers = ["east", "west"] * 10
    x = draw(logits / torch.tensor([1.0, 1.6] * 10)[:, None, None])
    fault = criticize(Autoregressive(logits), x, context={"server": servers}, rng=0).faults[0]
    assert fault.where == {"server": ["west"]}
    with pytest.raises(TypeError, match="Encode"):
        criticize(Autoregressive(lambda x, c: logits), x, context=servers)


@pytest.mark.parametrize("levels", [1, 3])
def test_tied_logits_are_no_sign_of_a_cut(levels):
    logits = torch.randint(levels, (20, 30, 50)).float()
    odd_tokens_are_likelier = logits + torch.arange(50) % 2
    found = faults(logits, D.Categorical(logits=odd_tokens_are_likelier).sample())
    assert found and "decoder" not in [fault.kind for fault in found]


def test_a_cut_among_tied_logits_is_still_named():
    logits = (3 * torch.randn(20, 50, 400)).round()
    assert "top_k" in faults(logits, draw(logits, top_k=5))[0].remedy
