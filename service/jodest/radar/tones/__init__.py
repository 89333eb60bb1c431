"""Tones in a plane: the likelihood is piecewise constant, so its pieces are tabulated once."""
