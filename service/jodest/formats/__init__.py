"""Bytes and files to observations. Knows what a model expects, and nothing of HTTP or detectors."""
