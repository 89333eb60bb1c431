"""Integrals of the likelihood over the region: L(X), the estimate and its covariance."""
