"""The periodic model, with its algebra and simulation."""

from .system import PeriodicSystem, _rebuild

__all__ = ["PeriodicSystem", "_rebuild"]  # stored pickles look for these two here
