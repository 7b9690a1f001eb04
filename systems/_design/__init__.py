"""Steady gains, regulators, and the stability that they rest on."""
