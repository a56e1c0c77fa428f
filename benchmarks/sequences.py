"""`criticize` on sequences: its level, its power against a changed decoder, and its cost.

The sections `power`, `generated` and `cost` load distilbert/distilgpt2 from the Hugging Face hub.
Its generated texts are kept beside the cells, since they do not depend on this package.
"""

import copy
import functools
import re
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
import transformers
from common import CELLS, options, print_table, rate, seconds, simulate
from scipy import stats
from torch import nn
from torch.distributions import Normal, StudentT
from torch.utils.data import DataLoader

from torchksd import criticize
from torchksd.families import Autoregressive

NAME = "distilbert/distilgpt2"
TEXTS, TOKENS = 40, 50
# For each decoder: its options, and the words by which a finding names it.
DECODERS = {
    "unchanged": ({}, None),
    "temperature 0.95": ({"temperature": 0.95}, "under-confident"),
    "top-p 0.99": ({"top_p": 0.99}, "top_p"),
    "top-k 200": ({"top_k": 200}, "top_k"),
    "repetition penalty 1.2": ({"repetition_penalty": 1.2}, "repetition penalty"),
    "8-bit weights, a scale a row": ({}, None),
    "8-bit weights, a scale a matrix": ({}, None),
}
PROCESSORS = {
    "temperature": transformers.TemperatureLogitsWarper,
    "top_p": transformers.TopPLogitsWarper,
    "top_k": transformers.TopKLogitsWarper,
    "repetition_penalty": transformers.RepetitionPenaltyLogitsProcessor,
}


def random_gpt2(vocabulary, width, device, **more):
    sizes = {"vocab_size": vocabulary, "n_embd": width, "n_head": 2, "n_positions": 128}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, **more)
    return transformers.GPT2LMHeadModel(config).to(device).eval()


def generate(model, starts, length, **decoder):
    """Sequences that go on after an end token, from the model's whole law unless told otherwise."""
    decoder = {"top_k": 0, "eos_token_id": None, "pad_token_id": 0} | decoder
    present = torch.ones_like(starts)
    return model.generate(
        starts, attention_mask=present, do_sample=True, max_new_tokens=length, **decoder
    )


def transformer(n, length, device, ends_early):
    model = random_gpt2(100, 32, device, n_layer=2, initializer_range=0.3)
    ids = generate(model, torch.randint(3, 100, (n, 1), device=device), length)
    is_end = (ids < 3) & ends_early
    present = is_end.cumsum(1) - is_end.long() == 0
    return lambda rows: (model, {"input_ids": ids[rows], "attention_mask": present[rows]})


class Forecaster(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(1, 16, batch_first=True)
        self.head = nn.Linear(16, 3)

    def law(self, states):
        df, centre, log_scale = (4 * self.head(states)).unbind(-1)
        return StudentT(3 + df.exp(), centre, log_scale.exp())

    def forward(self, x):
        return self.law(self.gru(nn.functional.pad(x[:, :-1], (1, 0))[..., None])[0])


def gru(n, length, device, ends_early):
    model, state, steps = Forecaster().to(device), None, [torch.zeros(n, 1, device=device)]
    for _ in range(length):
        output, state = model.gru(steps[-1][..., None], state)
        steps.append(model.law(output).sample())
    x = torch.cat(steps[1:], 1)
    return lambda rows: (model, x[rows])


def garch(n, length, device, ends_early):
    x, variance = torch.zeros(n, length, device=device), torch.ones(n, length + 1, device=device)
    for t in range(length):
        x[:, t] = variance[:, t].sqrt() * torch.randn(n, device=device)
        variance[:, t + 1] = 0.05 + 0.15 * x[:, t] ** 2 + 0.8 * variance[:, t]
    return lambda rows: (Normal(0.0, variance[rows, :-1].sqrt()), x[rows])


MODELS = {"transformer": transformer, "GRU, Student-t steps": gru, "GARCH": garch}
SHAPES = {"transformer": (20, 60), "GRU, Student-t steps": (10, 50), "GARCH": (1, 500)}


@torch.no_grad()
def level_runs(kind, n, length, runs, device):
    """Several runs on one new model, whose sequences are drawn together to save time."""
    case = MODELS[kind](n * runs, length, device, ends_early=length > 20)
    cases = (case(slice(n * run, n * (run + 1))) for run in range(runs))
    return {"pvalues": [criticize(Autoregressive(model), x).pvalue for model, x in cases]}


def level(arguments):
    runs = 2 if arguments.quick else 50
    cells = {(kind, *shape, runs): 20 for kind in MODELS for shape in (SHAPES[kind], (10, 20))}
    rows = []
    for (kind, n, length, _), found in simulate(level_runs, cells, arguments).items():
        pvalues = [pvalue for some in found["pvalues"] for pvalue in some]
        steps = f"up to {length}" if kind == "transformer" and length > 20 else length
        rows.append([kind, f"{n} × {steps}", len(pvalues), rate(pvalues)])
    print_table(["model", "sequences × steps", "runs", "level"], rows)


@functools.cache
def distilgpt2(device):
    model = transformers.AutoModelForCausalLM.from_pretrained(NAME).to(device).eval()
    model.tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
    return model


def model_of(decoder, device):
    """distilgpt2; for an 8-bit decoder, with each matrix rounded to 255 levels."""
    if not decoder.startswith("8-bit"):
        return distilgpt2(device)
    model = copy.deepcopy(distilgpt2(device))
    for name, weight in model.named_parameters():
        if weight.ndim == 2:
            inputs = 0 if ".h." in name else 1  # GPT-2's blocks hold their matrices transposed
            scale = weight.abs().amax(inputs if "row" in decoder else (0, 1), keepdim=True) / 127
            weight.data = (weight / scale).round() * scale
    return model


@torch.no_grad()
def text_of(decoder, number, device):
    """2,000 tokens from `generate`, after the start token."""
    path = CELLS / "distilgpt2" / f"{decoder} {number}.pt"
    if not path.exists():
        model = model_of(decoder, device)
        starts = torch.full((TEXTS, 1), model.config.bos_token_id, device=device)
        path.parent.mkdir(parents=True, exist_ok=True)
        with torch.random.fork_rng():
            torch.manual_seed(zlib.crc32(path.name.encode()))
            torch.save(generate(model, starts, TOKENS, **DECODERS[decoder][0]), path)
    return torch.load(path, device)


@torch.no_grad()
def logits_of(model, device):
    """The laws along one text of the unchanged model."""
    return model(text_of("unchanged", 0, device)[:, :-1]).logits


@functools.cache
def fixed_laws(device):
    logits = logits_of(distilgpt2(device), device)
    log_p = logits.log_softmax(-1)
    p = log_p.exp()
    mean = (p * log_p).sum(-1)
    return logits, log_p, p, mean, (p * (log_p - mean[..., None]) ** 2).sum(-1)


@functools.lru_cache(1)
def redrawer(decoder, device):
    """A function that draws a new token at each of the fixed laws, as the decoder would."""
    logits = fixed_laws(device)[0]
    if decoder.startswith("8-bit"):
        logits = logits_of(model_of(decoder, device), device)
    processors = [PROCESSORS[name](value) for name, value in DECODERS[decoder][0].items()]

    def below(t, earlier):
        return (
            transformers.LogitsProcessorList(processors)(earlier, logits[:, t]).softmax(1).cumsum(1)
        )

    known = functools.cache(lambda t: below(t, None))

    def redraw():
        ids = torch.zeros(TEXTS, 0, dtype=torch.long, device=device)
        for t in range(TOKENS):
            mass = below(t, ids) if "repetition" in decoder else known(t)
            shares = (1 - torch.rand(TEXTS, 1, device=device)) * mass[:, -1:]
            ids = torch.cat([ids, torch.searchsorted(mass, shares)], 1)
        return ids

    return redraw


def power_run(decoder, device):
    logits, log_p, p, mean, variance = fixed_laws(device)
    ids = redrawer(decoder, device)()
    report = criticize(Autoregressive(logits), ids)
    own = log_p.gather(2, ids[..., None])
    ahead = torch.stack([(p[i] * (log_p[i] > own[i])).sum(1) for i in range(TEXTS)])
    ranks = ahead + torch.rand_like(ahead) * own[..., 0].exp()
    z = float((own[..., 0] - mean).sum() / variance.sum().sqrt())
    return {
        "criticize": report.pvalue,
        "ranks": float(stats.kstest(ranks.flatten().cpu(), "uniform").pvalue),
        "log-likelihood": 2 * stats.norm.sf(abs(z)),
        "first": report.findings[0].text if report.findings else "",
    }


def power(arguments):
    cells = {(decoder,): 10 if decoder.startswith("8-bit") else 25 for decoder in DECODERS}
    tests = ["criticize", "ranks", "log-likelihood"]
    rows = []
    for (decoder,), found in simulate(power_run, cells, arguments).items():
        words, texts = DECODERS[decoder][1], found["first"]
        named = sum(words in text for text in texts) / len(texts) if words else "–"
        rows.append([decoder, len(texts), *(rate(found[test]) for test in tests), named])
    faults = [row[2:] for row in rows if DECODERS[row[0]][1]]
    rows.append(["mean of the four decoders", "", *torch.tensor(faults).mean(0).tolist()])
    print_table(["drawn with", "runs", "criticize", "KS of the ranks", tests[2], "named"], rows)


def generated(arguments):
    """End to end, with one text a decoder."""
    rows = []
    for decoder in list(DECODERS)[: 2 if arguments.quick else None]:
        ids = text_of(decoder, 0, arguments.device)
        batch = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
        report = criticize(Autoregressive(distilgpt2(arguments.device)), batch, rng=0)
        rows.append([decoder, f"{report.pvalue:.2g}", report.findings[0] if report.reject else "–"])
    print_table(["generated with", "p", "first finding"], rows)


def peak_megabytes():
    """On Linux. `getrusage` would not do, since a new process starts with its parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def at_scale(count, device):
    """Seconds, and the peak of memory above that of one forward pass, in a new process."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = random_gpt2(50257, 8, device, n_layer=1, initializer_range=0.5)
    ids = torch.randint(50257, (count // 100, 101), device=device)
    with torch.no_grad():
        model(ids[:10])
    before, start = peak_megabytes(), time.process_time()
    criticize(Autoregressive(model), DataLoader(ids, 10), rng=0)
    return time.process_time() - start, peak_megabytes() - before


def cost(arguments):
    model = distilgpt2(arguments.device)
    ids = text_of("unchanged", 0, arguments.device)[: 4 if arguments.quick else None]
    calls = [torch.no_grad()(lambda: model(ids)), lambda: criticize(Autoregressive(model), ids)]
    forward, whole = seconds(calls, 1, arguments.device)
    row = [ids[:, 1:].numel(), forward, whole, whole / forward]
    print_table(["tokens", "distilgpt2's forward pass, s", "criticize, s", "ratio"], [row])
    rows = []
    for count in (1000, 2000) if arguments.quick else (10_000, 100_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            spent, megabytes = pool.submit(at_scale, count, arguments.device).result()
        rows.append([f"{count:,}", spent, round(megabytes)])
    print_table(["tokens", "criticize, s", "MB beside the model and one batch's logits"], rows)


if __name__ == "__main__":
    sections = {"level": level, "power": power, "generated": generated, "cost": cost}
    arguments = options(__doc__, simulation=True, sections=sections)
    torch.set_num_threads(1)
    for section in arguments.only:
        sections[section](arguments)
