"""The error that sends a loop to the eager path."""


class Unsupported(Exception):
    """A step cannot run natively. The message is the clause after "because"."""
