"""The block, and nothing that knows a particular one."""
