"""Blocks that estimate the state of a model."""
