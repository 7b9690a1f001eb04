"""Pure functions of a model and a whole record."""
