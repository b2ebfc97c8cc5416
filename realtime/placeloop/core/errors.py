"""The two kinds of failure that a user sees as one message, without a traceback."""


class InputError(Exception):
    """Bad input or config (exit status 2). The text names the file, the cause and the remedy.

    Example:
        >>> error = InputError("day1.csv: has no column x; add one.")
    """


class RunError(Exception):
    """A fault at run time (exit status 1). The user sees its text, and no traceback.

    Example:
        >>> error = RunError("the camera does not answer; check its cable.")
    """
