"""The two ways in which a command fails, each with one line and no traceback."""


class BadInput(Exception):
    """The user's arguments or files are wrong. Exit status 2."""


class Failure(Exception):
    """The command could not do its job. Exit status 1."""
