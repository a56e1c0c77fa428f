"""One predictor for each kind of model. `criticize` and `compare` both stand on these."""
