"""The MIMO radar of Theorem 2."""
