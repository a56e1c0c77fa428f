"""distilgpt2 and t5-small on their own generations, through the standard collators.

It needs the two models from Hugging Face. The last table shows what the report says of decoders.
"""

import warnings

import torch
import transformers
from common import options, print_table
from torch.utils.data import DataLoader

from torchksd import criticize
from torchksd.families import Autoregressive

RUNS, TEXTS, TOKENS = 3, 24, 30
PROMPTS = ["Thanks for reading.", "That is all, folks!", "Follow me on Twitter.", "The"]
SENTENCES = ["The house is small.", "I like tea.", "We went to the old market early today.", "No."]
SERVER = {"temperature": 0.8, "top_p": 0.9}
DECODERS = [
    (SERVER, SERVER),
    (SERVER, {}),
    ({"top_p": 0.9}, SERVER),
    (SERVER | {"top_k": 50}, SERVER),
]


def sample(model, inputs, **decoder):
    settings = {"do_sample": True, "top_k": 0, "max_new_tokens": TOKENS} | decoder
    return model.generate(**inputs.to(model.device), **settings).cpu()


def up_to_end(ids, end):
    return ids[: ids.index(end) + 1] if end in ids else ids


def verdict(family, x, **given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = criticize(family, x, **given)
    return report, f"{report.pvalue:.2g}" + "*" * bool(report.warnings)


def causal_cases(model, tokenizer, **decoder):
    prompts = PROMPTS * (TEXTS // len(PROMPTS))
    inputs = tokenizer(prompts, padding=True, padding_side="left", return_tensors="pt")
    width, end = inputs["input_ids"].shape[1], tokenizer.eos_token_id
    ids = sample(model, inputs, pad_token_id=end, **decoder)
    rows = []
    for prompt, new in zip(tokenizer(prompts)["input_ids"], ids[:, width:].tolist(), strict=True):
        new = up_to_end(new, end)
        rows.append({"input_ids": prompt + new, "labels": [-100] * len(prompt) + new})
    seen = torch.nn.functional.pad(
        inputs["attention_mask"].cpu(), (0, ids.shape[1] - width), value=1
    )
    is_new = (torch.arange(ids.shape[1]) >= width).expand_as(ids)
    yield (
        "Seq2Seq",
        DataLoader(rows, 8, collate_fn=transformers.DataCollatorForSeq2Seq(tokenizer)),
        {},
    )
    yield (
        "WithFlattening",
        DataLoader(rows, 8, collate_fn=transformers.DataCollatorWithFlattening()),
        {},
    )
    collator = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    batch = collator([{"input_ids": row["input_ids"]} for row in rows])
    labels = transformers.DataCollatorForSeq2Seq(tokenizer)(rows)["labels"]
    yield "LanguageModeling", batch, {"mask": (labels != -100) | (batch["labels"] == -100)}
    yield "as generated", {"input_ids": ids, "attention_mask": seen}, {"mask": is_new}


def t5_cases(model, tokenizer):
    texts = [f"translate English to German: {each}" for each in SENTENCES] * (TEXTS // 2)
    ids = sample(model, tokenizer(texts, padding=True, return_tensors="pt"))[:, 1:]
    rows = [
        {"input_ids": given, "labels": up_to_end(new, tokenizer.eos_token_id)}
        for given, new in zip(tokenizer(texts)["input_ids"], ids.tolist(), strict=True)
    ]
    collator = transformers.DataCollatorForSeq2Seq(tokenizer, model)
    yield "Seq2Seq", model, DataLoader(rows, 8, collate_fn=collator)
    batch = collator(rows).to(model.device)
    with torch.no_grad():
        yield "Seq2Seq, its output", model(**batch), batch


def load(kind, name, device):
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return kind.from_pretrained(name).to(device), tokenizer


def main():
    arguments = options(__doc__, sections=("collators", "decoders"))
    transformers.logging.set_verbosity_error()
    torch.manual_seed(0)
    gpt2 = load(transformers.AutoModelForCausalLM, "distilbert/distilgpt2", arguments.device)
    if "collators" in arguments.only:
        t5 = load(transformers.AutoModelForSeq2SeqLM, "google-t5/t5-small", arguments.device)
        found = {}
        for _ in range(RUNS):
            for name, x, given in causal_cases(*gpt2):
                cell = found.setdefault(f"distilgpt2, {name}", [])
                cell.append(verdict(Autoregressive(gpt2[0]), x, **given)[1])
            for name, model, x in t5_cases(*t5):
                found.setdefault(f"t5-small, {name}", []).append(
                    verdict(Autoregressive(model), x)[1]
                )
        print_table(
            ["", "p-values (* with a warning)"], [[k, ", ".join(v)] for k, v in found.items()]
        )
    if "decoders" in arguments.only:
        rows = []
        for used, declared in DECODERS:
            _, x, _ = next(causal_cases(*gpt2, **used))
            report, pvalue = verdict(Autoregressive(gpt2[0], **declared), x)
            rows.append([used, declared, pvalue, [fault.remedy for fault in report.faults]])
        print_table(["drawn with", "declared", "p-value", "remedies"], rows)


if __name__ == "__main__":
    main()
