"""An `Autoregressive`'s predictions: each step is a row, beside draws from its one-step law.

`reading` makes batches, `predictor` passes them through the model, `laws` reads its output, and
`steps` keeps what the checks need.
"""
