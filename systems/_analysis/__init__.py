"""Floquet analysis, norms and zeros."""
