"""Small language models of many architectures, texts for them, and transformers' own decoders."""

import torch
import transformers

from torchksd._predictors.base import Request
from torchksd._predictors.sequences.predictor import SequencePredictor

VOCABULARY, PAD = 60, 1
LENGTHS = (23, 6, 14, 9, 17)
LAYOUTS = ("right", "left", "packed")
SMALL = {
    ("vocab_size",): VOCABULARY,
    ("hidden_size", "d_model", "n_embd", "word_embed_proj_dim", "attention_hidden_size"): 32,
    ("num_hidden_layers", "n_layer", "n_layers", "num_layers", "decoder_layers"): 2,
    ("num_attention_heads", "n_head", "n_heads", "decoder_attention_heads"): 4,
    ("num_key_value_heads", "num_heads", "attention_heads"): 4,
    ("intermediate_size", "ffn_dim", "decoder_ffn_dim", "moe_intermediate_size", "dff"): 48,
    ("shared_expert_intermediate_size",): 48,
    ("head_dim", "rotary_dim"): 8,
    ("num_local_experts", "num_experts"): 4,
    ("num_experts_per_tok",): 2,
    ("initializer_range", "init_std"): 0.2,
    ("pad_token_id",): PAD,
    ("bos_token_id", "eos_token_id"): 2,
}
LONG_ROPE = {
    "max_position_embeddings": 64,
    "original_max_position_embeddings": 16,
    "rope_parameters": {
        "rope_type": "longrope",
        "rope_theta": 10000.0,
        "short_factor": [1.0] * 4,
        "long_factor": [4.0] * 4,
        "original_max_position_embeddings": 16,
    },
}
PLAIN = (
    "gpt2 gptj gpt_neox gpt_bigcode codegen opt llama mistral mixtral qwen2 qwen3 qwen2_moe gemma "
    "gemma2 gemma3_text phi phi3 olmo2 granite cohere stablelm starcoder2 falcon bloom mpt xglm "
    "biogpt ctrl openai-gpt mamba falcon_mamba rwkv bart mbart pegasus"
)
ARCHITECTURES = {name: (name, {}) for name in PLAIN.split()} | {
    "gpt_neo": ("gpt_neo", {"attention_types": [[["global", "local"], 1]], "window_size": 8}),
    "mamba2": ("mamba2", {"num_heads": 8, "n_groups": 1, "state_size": 8, "chunk_size": 8}),
    "xlstm": ("xlstm", {"hidden_size": 128, "num_heads": 2, "chunk_size": 8}),
    "roberta": ("roberta", {"is_decoder": True}),
    "bert": ("bert", {"is_decoder": True}),
    "phi3 with LongRoPE": ("phi3", LONG_ROPE),
    "bert, not a decoder": ("bert", {"is_decoder": False}),
}


def build(name):
    kind, own = ARCHITECTURES[name]
    config_class = transformers.CONFIG_MAPPING[kind]
    known = vars(config_class())
    sizes = {key: value for keys, value in SMALL.items() for key in keys if key in known}
    torch.manual_seed(0)
    return transformers.AutoModelForCausalLM.from_config(config_class(**sizes | own)).eval()


def some_texts():
    source = torch.Generator("cpu").manual_seed(0)
    return [torch.randint(3, VOCABULARY, (n,), generator=source, device="cpu") for n in LENGTHS]


def collated(texts, layout):
    if layout == "packed":
        return transformers.DataCollatorWithFlattening()([{"input_ids": text} for text in texts])
    ids = torch.nn.utils.rnn.pad_sequence(texts, True, PAD, layout)
    return {"input_ids": ids, "attention_mask": (ids != PAD).long()}


@torch.no_grad()
def own_log_probabilities(model, texts):
    prefixes = [(text[:t].to(model.device), text[t]) for text in texts for t in range(1, len(text))]
    return torch.stack(
        [
            model(prefix[None], use_cache=False).logits[0, -1].float().log_softmax(0)[token]
            for prefix, token in prefixes
        ]
    )


def steps_of(family, x, **options):
    """What `criticize` goes on to check."""
    return SequencePredictor(Request(model=family, x=x, seed=0, **options)).steps


WARPERS = {"temperature": "Temperature", "top_k": "TopK", "top_p": "TopP", "min_p": "MinP"}


def warped(logits, **decoder):
    scores = logits.flatten(0, -2)
    for name in filter(decoder.get, WARPERS):
        scores = getattr(transformers, f"{WARPERS[name]}LogitsWarper")(decoder[name])(None, scores)
    return scores.view(logits.shape)


def draw(logits, **decoder):
    return torch.distributions.Categorical(logits=warped(logits, **decoder)).sample()
