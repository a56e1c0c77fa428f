"""Plumbing that every layer may use. It knows nothing of kernels, models or tests."""
