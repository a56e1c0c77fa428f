"""Where a model lives: constraints, a `Distribution`'s true support, and maps to ℝᵈ."""
