"""Numbers, text, files and plots, as every result shows them."""
