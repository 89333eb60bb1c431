"""Theorem 2 for any radar: moving targets, pulse trains, sweeps, arrays, chosen paths and real samples."""
