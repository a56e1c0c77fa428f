"""`Autoregressive` on a small random GPT-2: padding, labels, precision, and Lightning."""

import copy
from datetime import timedelta

import lightning
import pytest
import torch
import torch.distributed as dist
from quick_reports import monitor
from torch.utils.data import DataLoader

from torchksd import ReliabilityWarning, criticize
from torchksd._predictors.base import Batches
from torchksd._runtime.processes import Processes
from torchksd.families import Autoregressive
from torchksd.integrations import CriticismCallback

transformers = pytest.importorskip("transformers")
pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("ignore:::lightning")]
WORDS = ["<end>", *(f"w{index}" for index in range(1, 50))]


@pytest.fixture(scope="module")
def gpt2():
    torch.manual_seed(0)
    sizes = {"vocab_size": 50, "n_positions": 64, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, initializer_range=0.4, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2LMHeadModel(config).eval()


@pytest.fixture(scope="module")
def tokenizer():
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({word: index for index, word in enumerate(WORDS)}, "<end>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<end>")


@torch.no_grad()
def written(gpt2, bias=0.0):
    """30 texts of 11 to 40 words."""
    ids = torch.randint(1, 50, (30, 1))
    for _ in range(39):
        logits = gpt2(ids, attention_mask=torch.ones_like(ids)).logits[:, -1] + bias
        ids = torch.cat([ids, logits.softmax(1).multinomial(1)], 1)
    return [" ".join(WORDS[i] for i in row[: 11 + n]) for n, row in enumerate(ids.tolist())]


@pytest.fixture(scope="module")
def texts(gpt2):
    torch.manual_seed(0)
    return written(gpt2)


def encode(tokenizer, texts, side="right"):
    return tokenizer(texts, padding=True, padding_side=side, return_tensors="pt")


def check(model, x, **options):
    return criticize(Autoregressive(model), x, rng=0, **options)


def test_padding_and_batches_change_nothing(gpt2, tokenizer, texts):
    batch = encode(tokenizer, texts)
    logits = gpt2(**batch).logits[:, :-1]
    by_hand = check(logits, batch["input_ids"][:, 1:], mask=batch["attention_mask"][:, 1:])
    expected = check(gpt2, batch)
    assert expected.n_samples == by_hand.n_samples == sum(range(10, 40)) and not expected.reject
    assert expected.pvalues["outliers"] == by_hand.pvalues["outliers"]
    assert expected.pvalues["confidence"] == pytest.approx(by_hand.pvalues["confidence"], abs=0.1)
    loader = DataLoader(texts, 7, collate_fn=lambda some: encode(tokenizer, some, "left"))
    for x in (encode(tokenizer, texts, "left"), tokenizer(texts), loader):
        assert check(gpt2, x).pvalues == pytest.approx(expected.pvalues, abs=0.02)
    assert check(gpt2(**batch), batch).pvalues == expected.pvalues


def test_labels_and_a_mask_leave_out_a_prompt(gpt2, tokenizer, texts):
    batch = encode(tokenizer, texts)
    mask = (torch.arange(40) >= 5) & batch["attention_mask"].bool()
    labelled = {**batch, "labels": batch["input_ids"].masked_fill(~mask, -100)}
    report = check(gpt2, labelled)
    assert report.n_samples == int(mask.sum())
    assert report.pvalues == check(gpt2, batch, mask=mask).pvalues
    with pytest.raises(ValueError, match="not shifted"):
        check(gpt2, {**batch, "labels": batch["input_ids"].roll(-1, 1)})


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_passes(gpt2, tokenizer, texts, dtype):
    model = copy.deepcopy(gpt2).to(dtype).train()
    assert not check(model, encode(tokenizer, texts, "left")).reject
    assert model.training and model.dtype == dtype


def test_a_token_is_named_as_text(gpt2, tokenizer):
    batch = encode(tokenizer, written(gpt2, 2.5 * (torch.arange(50) == 7)))
    assert "'w7'" in check(gpt2, batch).findings[0].text
    assert "token 7" in check(gpt2, dict(batch)).findings[0].text
    model = copy.deepcopy(gpt2)
    model.tokenizer = tokenizer
    assert "'w7'" in check(model, dict(batch)).findings[0].text


def test_a_cut_tail_is_not_taken_for_a_shift(gpt2):
    starts = torch.randint(1, 50, (30, 1))
    options = {"do_sample": True, "top_k": 8, "max_length": 40, "eos_token_id": None}
    ids = gpt2.generate(starts, attention_mask=torch.ones_like(starts), **options)
    report = check(gpt2(ids).logits[:, :-1], ids[:, 1:])
    assert report.faults[0].remedy["top_k"] == 8 and not report.warnings


def test_the_usual_slips_are_pointed_out(gpt2, tokenizer, texts):
    batch = encode(tokenizer, texts)
    ids = batch["input_ids"]
    with pytest.warns(ReliabilityWarning):
        assert "shifted laws" in check(gpt2(**batch).logits, batch)._advised
    with pytest.warns(ReliabilityWarning):
        assert "padding" in check(gpt2, ids)._advised
    with pytest.raises(ValueError, match="outside the vocabulary"):
        check(gpt2, ids[-1:] + 50)
    with pytest.raises(ValueError, match="at most 64"):
        check(gpt2, ids[-1:].repeat(1, 2))
    with pytest.raises(TypeError, match="CausalLM"):
        check(gpt2.transformer, batch)


class LanguageModel(lightning.LightningModule):
    def __init__(self, gpt2):
        super().__init__()
        self.gpt2 = gpt2

    def validation_step(self, batch, index):
        pass


def test_the_callback_takes_batches_of_different_widths(gpt2, tokenizer, texts):
    callback = CriticismCallback(lambda module: Autoregressive(module.gpt2))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(accelerator="cpu", callbacks=[callback], **quiet)
    found = []
    for data in (texts, [" ".join(reversed(text.split())) for text in texts]):
        loader = DataLoader(data, 8, collate_fn=lambda b: {**encode(tokenizer, b), "text": b})
        found += trainer.validate(LanguageModel(gpt2), loader, verbose=False)
    assert callback.result.n_samples == sum(range(10, 40))
    assert found[0]["val/separation"] < 0.55 < found[1]["val/separation"]
    assert found[1]["val/criticism_pvalue"] < 0.05 < found[0]["val/criticism_pvalue"]


def on_one_rank(rank, folder):
    store = dist.FileStore(f"{folder}/store", 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 60))
    processes, sizes, found = Processes(dist.group.WORLD), [], []

    def uniform(x):
        sizes.append(len(x))
        return torch.zeros(*x.shape, 5)

    torch.manual_seed(rank)
    x = torch.randint(5, (3 + rank, 20))
    for own in ([(x, None)], [] if rank else [(x, None)], [(x + 9 * rank, None)]):
        try:
            with processes.failing_together():
                report = monitor(Autoregressive(uniform), Batches(own), processes=processes)
            found.append((report.n_samples, report.pvalue, report.separation))
        except ValueError as error:
            found.append(str(error))
    torch.save((set(sizes), found), f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def test_each_process_runs_the_model_on_its_own_sequences(tmp_path):
    torch.multiprocessing.start_processes(on_one_rank, (tmp_path,), nprocs=2, start_method="fork")
    (sizes, found), (other_sizes, other) = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert (sizes, other_sizes) == ({3}, {4})
    assert found[:2] == other[:2] and [each[0] for each in found[:2]] == [140, 60]
    assert "vocabulary" in found[2] and "vocabulary" in other[2]
