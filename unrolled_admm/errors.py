"""The one exception that blames the input rather than the program."""


class InputError(ValueError):
    """Data, a file or an option cannot be used. The message is one line that names the cause."""
