"""The source for sequences: each step is a row, and its companions come from its one-step law."""
