"""Every heuristic warning. Each function returns `Advice` or None, and changes nothing."""

from .boundary import rejection_doubt, warn_of_hidden_boundary
