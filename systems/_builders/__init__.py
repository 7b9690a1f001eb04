"""Ways to make a model."""
