"""`criticize` as the Lightning callback runs it: with few draws, and no findings."""

from torchksd._criticism.criticize import criticism_of, monitoring_request


def monitor(model, x, **options):
    return criticism_of(monitoring_request(model, x, **options))
