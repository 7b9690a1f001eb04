"""Small blocks that go before, between and after filters."""
