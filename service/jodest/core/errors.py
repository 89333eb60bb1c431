"""Failures that are the caller's to fix. Each message names the cause and the fix."""


class JodestError(Exception):
    """Base of every error whose message is meant for the user."""


class InvalidInputError(JodestError, ValueError):
    """Data, a file or a definition that cannot be used as given."""


class LimitError(InvalidInputError):
    """Well-formed input that is past a stated limit."""


class UnreachableError(JodestError):
    """No threshold meets the constraints asked of a calibration."""
