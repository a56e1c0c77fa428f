"""Looks at a model in training, for `Monitor` and the Lightning callbacks."""
