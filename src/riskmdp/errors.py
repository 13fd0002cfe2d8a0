"""What bad input raises. Every message names the culprit."""


class Error(Exception):
    """The base of every error that riskmdp raises on purpose."""


class FileError(Error):
    """A file cannot be read or written as the kind of file that it should be."""


class ModelError(Error, ValueError):
    """The table of outcomes is not a valid model."""


class ProblemError(Error, ValueError):
    """The problem is malformed, or does not fit its model."""


class RowError(ProblemError):
    """The culprit is a row of the model, which the message names."""


class PolicyError(Error, ValueError):
    """A policy is malformed, or has no answer where one is needed."""


class UnsupportedError(Error):
    """The problem is valid, but the method does not cover it."""


class LimitError(Error):
    """The input passes one of `riskmdp.limits`."""
