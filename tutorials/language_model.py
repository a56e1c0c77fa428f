# %% [markdown]
# # Were these tokens drawn from this model?
# A service says that it samples from a language model, and changes nothing. One forward pass over
# its output can tell. The model here is a small random GPT-2, so that nothing is downloaded; any
# `AutoModelForCausalLM.from_pretrained(...)` can take its place.

# %%
import matplotlib.pyplot as plt
import torch
from transformers import GPT2Config, GPT2LMHeadModel

from torchksd import criticize
from torchksd.families import Autoregressive

torch.manual_seed(0)
sizes = {"vocab_size": 500, "n_embd": 32, "n_layer": 2, "n_head": 2}
config = GPT2Config(**sizes, initializer_range=0.3, bos_token_id=0, eos_token_id=None)
gpt2 = GPT2LMHeadModel(config).eval()
prompts = torch.randint(500, (30, 5))


def criticize_output(**decoder):
    ids = gpt2.generate(
        prompts, attention_mask=torch.ones_like(prompts), do_sample=True, max_length=55, **decoder
    )
    was_generated = torch.ones_like(ids, dtype=torch.bool)
    was_generated[:, :5] = False  # the model did not write the prompts
    report = criticize(Autoregressive(gpt2), ids, mask=was_generated, rng=0)
    print(report)
    report.plot()


criticize_output()

# %% [markdown]
# We asked for plain sampling, and yet the report finds top_k = 50. It is right: `generate` keeps
# only the 50 likeliest tokens unless it is told not to. Turn that off, or declare it with
# `Autoregressive(gpt2, top_k=50)`.

# %%
criticize_output(top_k=0)

# %% [markdown]
# Now the tokens pass, and the plots show their ranks, and their loss by position and their repeats
# by lag, beside the model's. Other changes to the decoder are each told as a fault of their own.

# %%
criticize_output(top_k=0, temperature=0.85)
criticize_output(top_k=0, repetition_penalty=1.5)
plt.show()

# %% [markdown]
# For text that people wrote, pass `tokenizer(texts, padding=True, return_tensors="pt")` as x. No
# model is right about such text, so enough of it always rejects. The misfit says how far off
# it is, and the first fault what to mend.
