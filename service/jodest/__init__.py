"""Joint detection and estimation at a known false-alarm rate."""

__version__ = "0.1.0"
