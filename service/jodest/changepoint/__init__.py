"""Retrospective change detection: whether a series changed, where, and how sure the place is."""
