"""Noise that is not white: what `"noise_model": "adaptive"` estimates and removes."""
