"""The two kinds of failure that a user sees as one message, without a traceback."""


class InputError(Exception):
    """Bad input or config (exit status 2). The text names the file, the cause and the remedy."""


class RunError(Exception):
    """A fault at run time (exit status 1)."""
