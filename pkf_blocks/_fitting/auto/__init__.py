"""`fit_auto`: a weighted set of structural models and periodic autoregressions of one series."""
