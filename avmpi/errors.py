"""The errors that a user can act on. Anything else that escapes is a bug."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause and the remedy; the command exits with 2."""


class Stopped(Exception):
    """The run stopped early and the same command resumes it; the command exits with 75."""
