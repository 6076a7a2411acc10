"""The error and the warning that the package raises."""


class PCPError(ValueError):
    """Input that cannot give a right result. The message names the cause."""


class PCPWarning(UserWarning):
    """Input that is used, but that the user should know about."""
