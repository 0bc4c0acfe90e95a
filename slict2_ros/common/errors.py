"""The package's own exception."""


class InputError(ValueError):
    """Input was refused. The message is one line that names the cause and the remedy."""
