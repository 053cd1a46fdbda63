"""The one error that is the caller's to mend."""


class InputError(ValueError):
    """The input or the call cannot be used. The message names the cause and holds no patient identifiers."""
