"""The lifted, circulant and ARMA forms of a periodic model."""
