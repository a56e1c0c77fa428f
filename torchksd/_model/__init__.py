"""A family on its data: probing it, calling it, its Jacobians and its draws."""
