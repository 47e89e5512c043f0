"""The one way in which a step is turned down."""


class Unsupported(Exception):
    """A step cannot run natively. The message is the clause after "because"."""
