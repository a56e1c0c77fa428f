"""A language model's laws are its own, however its texts are batched, or the call is refused."""

import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader

from torchksd import ReliabilityWarning, criticize
from torchksd.families import Autoregressive

transformers = pytest.importorskip("transformers")
from language_models import (  # noqa: E402
    LAYOUTS,
    PAD,
    VOCABULARY,
    build,
    collated,
    own_log_probabilities,
    some_texts,
    steps_of,
)

pytestmark = pytest.mark.libraries

END = 2


@pytest.fixture(scope="module")
def gpt2():
    return build("gpt2")


def assert_log_p(model, x, expected, **options):
    family = model if isinstance(model, Autoregressive) else Autoregressive(model)
    found = steps_of(family, x, **options).log_p[:, 0]
    torch.testing.assert_close(found, expected.detach(), atol=2e-4, rtol=0)


def of_tokens(logits, tokens):
    return logits.log_softmax(-1).gather(-1, tokens.clamp_min(0)[..., None])[..., 0]


def warned(code, family, x, **options):
    with pytest.warns(ReliabilityWarning):
        return code in criticize(family, x, rng=0, n_resamples=19, **options)._advised


@pytest.mark.parametrize("name", ["rwkv", "bart", "roberta", "bloom"])
def test_each_layout_gives_the_models_own_laws(name):
    model, texts = build(name), some_texts()
    expected = own_log_probabilities(model, texts)
    for layout in LAYOUTS:
        assert_log_p(model, collated(texts, layout), expected)
    assert_log_p(Autoregressive(model, lambda m, x: m(**x)), collated(texts, "left"), expected)


@settings(max_examples=6)
@given(st.lists(st.integers(3, 9), min_size=3, max_size=5), st.sampled_from(LAYOUTS))
def test_a_step_keeps_its_place_in_the_users_batch(gpt2, lengths, layout):
    texts = [torch.randint(3, VOCABULARY, (n,)) for n in lengths]
    batch = collated(texts, layout)
    steps = steps_of(Autoregressive(gpt2), batch)
    tokens = torch.cat([text[1:] for text in texts])
    assert torch.equal(batch["input_ids"][steps.sequence, steps.step], tokens)


@pytest.mark.parametrize("marks", ["return_seq_idx", "return_flash_attn_kwargs"])
def test_packed_texts_are_told_apart_without_positions(gpt2, marks):
    texts = some_texts()
    collator = transformers.DataCollatorWithFlattening(return_position_ids=False, **{marks: True})
    loader = DataLoader([{"input_ids": text} for text in texts], 3, collate_fn=collator)
    assert_log_p(gpt2, loader, own_log_probabilities(gpt2, texts))


class Wrapper(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, input_ids, **kwargs):
        return self.model(input_ids, **kwargs)


def test_a_wrapper_or_a_method_with_dropout_gives_the_same_laws(gpt2):
    texts, model = some_texts(), copy.deepcopy(gpt2).train()
    expected = own_log_probabilities(gpt2, texts)
    for given_model in Wrapper(model), model.forward, Wrapper(model).forward, lambda x: model(x):
        assert_log_p(given_model, collated(texts, "left"), expected)
    assert all(part.training for part in model.modules())


def test_texts_that_change_each_others_laws_are_run_alone(gpt2):
    def crowded(model, batch):
        output = model(**batch)
        output.logits = output.logits * len(batch["input_ids"])
        return output

    texts = some_texts()
    expected = own_log_probabilities(gpt2, texts)
    assert_log_p(Autoregressive(gpt2, crowded), collated(texts, "right"), expected)


def test_a_model_that_is_not_causal_is_refused():
    with pytest.raises(ValueError, match="is_decoder=True"):
        criticize(Autoregressive(build("bert, not a decoder")), collated(some_texts(), "right"))


def test_a_model_that_switches_its_laws_at_some_length_is_refused_only_beyond_it():
    model, texts = build("phi3 with LongRoPE"), some_texts()
    with pytest.raises(ValueError, match="later tokens"):
        criticize(Autoregressive(model), collated(texts, "right"))
    texts = [text[:16] for text in texts]
    assert_log_p(model, collated(texts, "right"), own_log_probabilities(model, texts))


def test_an_output_from_packed_texts_gets_a_note():
    model, texts = build("bloom"), some_texts()
    reports = [
        criticize(Autoregressive(model(batch["input_ids"])), batch, rng=0, n_resamples=199)
        for batch in (collated(texts, "right"), collated(texts, "packed"))
    ]
    assert reports[1].reject and len(reports[1].notes) == len(reports[0].notes) + 1


def test_a_forecaster_that_sees_later_steps_draws_a_warning():
    def scaled_by_all(x):
        return D.Normal(x.mean(1, keepdim=True).expand_as(x), x.std(1, keepdim=True))

    assert warned("later steps", Autoregressive(scaled_by_all), torch.randn(4, 40))


def test_the_patches_of_images_reach_the_model():
    text = {"vocab_size": 60, "hidden_size": 24, "intermediate_size": 24, "num_hidden_layers": 1}
    text |= {"num_attention_heads": 2, "num_key_value_heads": 2, "initializer_range": 0.3}
    text |= {"rope_parameters": {"rope_type": "default", "mrope_section": [2, 2, 2]}}
    text |= {"bos_token_id": END, "eos_token_id": END}
    vision = {"depth": 1, "embed_dim": 16, "hidden_size": 24, "num_heads": 2, "patch_size": 2}
    ids = {"image_token_id": 5, "video_token_id": 6, "vision_start_token_id": 4}
    config = transformers.Qwen2VLConfig(text_config=text, vision_config=vision, **ids)
    model = transformers.Qwen2VLForConditionalGeneration(config).eval()
    x = torch.cat([torch.tensor([[4, 5, 5, 5, 5]] * 3), torch.randint(7, 60, (3, 8))], 1)
    batch = {
        "input_ids": x,
        "pixel_values": torch.randn(3 * 16, 3 * 2 * 2 * 2),
        "image_grid_thw": torch.tensor([[1, 4, 4]] * 3),
        "mm_token_type_ids": (x == 5).long(),
    }
    expected = of_tokens(model(**batch).logits[:, 4:-1], x[:, 5:]).flatten()
    assert_log_p(model, batch, expected, mask=x > 6)


def test_an_input_that_the_model_cannot_take_draws_a_warning(gpt2):
    batch = collated(some_texts(), "right") | {"text": ["a"] * 5}
    family = Autoregressive(lambda ids: gpt2(ids))
    assert not criticize(family, batch, rng=0, n_resamples=199).warnings
    assert warned("unused inputs", family, batch | {"pixel_values": torch.randn(7, 3)})


@pytest.mark.parametrize("side", ["right", "left"])
def test_an_encoder_decoders_laws_are_aligned_with_its_labels(side):
    sizes = {"vocab_size": 60, "d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1}
    config = transformers.T5Config(**sizes, num_heads=2, decoder_start_token_id=0)
    t5 = transformers.T5ForConditionalGeneration(config).eval()
    pad = nn.utils.rnn.pad_sequence
    batch = collated(some_texts()[::-1], "right") | {"labels": pad(some_texts(), True, -100)}
    output, labels = t5(**batch), batch["labels"]
    expected = of_tokens(output.logits, labels)[labels >= 0]
    for x in batch, labels:
        assert_log_p(output, x, expected)
    batch["labels"] = pad(some_texts(), True, -100, side)
    assert_log_p(t5, batch, expected)
    batch["decoder_input_ids"] = t5.prepare_decoder_input_ids_from_labels(batch["labels"])
    assert_log_p(t5, batch, expected)
    generated = nn.functional.pad(labels, (1, 0))
    assert warned(
        "start token", Autoregressive(t5), {"input_ids": labels.clamp_min(0), "labels": generated}
    )
    with pytest.raises(TypeError, match="labels"):
        criticize(Autoregressive(t5), labels)


def test_end_tokens_that_are_masked_as_padding_are_conditioned_on(gpt2):
    texts = [torch.cat([text, torch.tensor([END])]) for text in some_texts()]
    batch = collated(texts, "right")
    ids = batch["input_ids"].where(batch["attention_mask"].bool(), END)
    logits = gpt2(ids).logits[:, :-1].index_fill(2, torch.tensor([END]), -math.inf)
    expected = of_tokens(logits, ids[:, 1:])[ids[:, 1:] != END]
    batch |= {"input_ids": ids, "labels": ids.masked_fill(ids == END, -100)}
    assert_log_p(gpt2, batch, expected)
    assert_log_p(gpt2, ids, expected, mask=ids != END)
    rows = [{name: field[row] for name, field in batch.items()} for row in range(5)]
    assert_log_p(gpt2, DataLoader(rows, 1), expected)


def test_a_true_model_passes_without_its_end_tokens_and_a_wrong_one_fails():
    logits = torch.randn(300, 12, 8) + torch.eye(8)[0]

    def report(temperature):
        x = D.Categorical(logits=logits / temperature).sample()
        x = x.where((x == 0).cumsum(1) == 0, 0)
        return criticize(Autoregressive(logits), x, mask=x != 0, rng=0, n_resamples=199)

    assert report(1.0).pvalue > 0.01 >= report(0.6).pvalue


@pytest.mark.parametrize("pad", [END, PAD])
def test_the_padding_of_generate_is_left_out_wherever_the_end_token_is_declared(gpt2, pad):
    model = copy.deepcopy(gpt2)
    model.config.eos_token_id = model.config.pad_token_id = None
    model.generation_config.update(eos_token_id=[END, 0], pad_token_id=pad)
    ends = [END, 0, END, 0, END]
    texts = [torch.cat([t, torch.tensor([e])]) for t, e in zip(some_texts(), ends, strict=True)]
    texts.append(texts[0][1:])  # which has one step of padding
    with pytest.warns(ReliabilityWarning):
        ids = nn.utils.rnn.pad_sequence(texts, True, pad)
        assert_log_p(model, ids, own_log_probabilities(gpt2, texts))


@pytest.mark.parametrize("logs_the_token", [False, True])
def test_a_servers_top_tokens_draw_a_warning_whose_remedy_works(logs_the_token):
    log_p = (2 * torch.randn(10, 30, 100)).log_softmax(2)
    is_top, rejected = log_p >= log_p.topk(20).values[..., -1:], 0
    for seed in range(10):
        x = D.Categorical(logits=log_p).sample()
        is_token = nn.functional.one_hot(x, 100).bool()
        logged = log_p.where(is_top | (is_token & logs_the_token), -math.inf)
        options = {"mask": (is_top & is_token).any(2), "rng": seed, "n_resamples": 199}
        rejected += criticize(Autoregressive(logged, top_k=20), x, **options).reject
    assert rejected <= 3  # with chance 0.999
    assert warned("cut laws", Autoregressive(logged), x)


def test_offloaded_weights_are_loaded_by_their_hooks_or_refused(gpt2):
    texts, model = some_texts(), copy.deepcopy(gpt2)
    layer = model.transformer.h[0].mlp.c_fc
    layer.to("meta")
    absent, weights = dict(layer._parameters), dict(gpt2.transformer.h[0].mlp.c_fc._parameters)
    hook = layer.register_forward_pre_hook(lambda *_: layer._parameters.update(weights))
    layer.register_forward_hook(lambda *_: layer._parameters.update(absent))
    assert_log_p(model, collated(texts, "left"), own_log_probabilities(gpt2, texts))
    hook.remove()
    for unloaded in model, copy.deepcopy(gpt2).to("meta"):
        with pytest.raises(ValueError, match="meta"):
            criticize(Autoregressive(unloaded), collated(texts, "left"))
