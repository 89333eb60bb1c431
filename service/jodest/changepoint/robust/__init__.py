"""The `robust` family, for series of which nothing is known."""
