"""Errors, argument checks, tables, linear algebra and compilation."""
