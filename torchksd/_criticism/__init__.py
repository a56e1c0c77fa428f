"""One call that finds what is wrong with a model, and says it in words."""
