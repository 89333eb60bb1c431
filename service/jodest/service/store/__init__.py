"""Detectors, calibrations and jobs in SQL. Documents are opaque text here; each call is one transaction."""
