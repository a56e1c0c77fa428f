"""The source for a diffusion or flow-matching network, which is tested without sampling."""
