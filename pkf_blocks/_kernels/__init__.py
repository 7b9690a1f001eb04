"""Compiled recursions: arrays in, arrays out, no validation."""
