"""Tones: the likelihood is piecewise constant, so its pieces are tabulated once."""
