"""Adapters that run a block inside other tools."""
