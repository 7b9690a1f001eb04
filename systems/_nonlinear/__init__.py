"""Nonlinear models, and the search for a periodic orbit."""
