"""The error raised for a system that cannot be read or solved as written."""


class EquationError(ValueError):
    """An equation, condition, name or value cannot be used; the message quotes it and gives the remedy."""
