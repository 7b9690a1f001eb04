"""Saving models, fits and running blocks in files that outlast a version of the library."""
