"""The `robust` family, which is the `series` detector. docs/method-series.md gives its model.

It is written in NumPy alone, on batches, so that it starts without compiling and calibrates what it serves.
"""
