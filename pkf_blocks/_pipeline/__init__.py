"""Blocks that go before, between, beside and after filters."""
