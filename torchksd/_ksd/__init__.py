"""The Stein discrepancy as a quadratic form, its bootstraps, and its limit law."""
