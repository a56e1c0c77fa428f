"""Whether `Autoregressive` gets each token's own log probability from many architectures.

Each is built small from its config, and given the same texts padded on either side and packed.
The reference is the model's last logits for each prefix of each text, run alone.
"""

import warnings

import torch
import transformers
from common import options, print_table

from language_models import (
    ARCHITECTURES,
    LAYOUTS,
    build,
    collated,
    own_log_probabilities,
    some_texts,
    steps_of,
)
from torchksd.families import Autoregressive


def largest_error(model, x, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = steps_of(Autoregressive(model), x).log_p[:, 0]
        except ValueError as error:
            return f"refused: {str(error)[:40]}…"
    warned = any(each.category.__name__ == "ReliabilityWarning" for each in caught)
    return f"{float((found - expected).abs().max()):.0e}" + ", with a warning" * warned


def main():
    arguments = options(__doc__, sections=("float32", "bfloat16"))
    transformers.logging.set_verbosity_error()
    texts = some_texts()
    for dtype in arguments.only:
        rows = []
        for name in ARCHITECTURES:
            if (name, dtype) == ("xlstm", "bfloat16"):
                continue  # its own forward pass fails
            model = build(name).to(arguments.device, getattr(torch, dtype))
            expected = own_log_probabilities(model, texts)
            errors = [largest_error(model, collated(texts, each), expected) for each in LAYOUTS]
            rows.append([name, *errors])
        print_table([f"largest error in log p, {dtype}", *LAYOUTS], rows)


if __name__ == "__main__":
    main()
