"""Errors whose message is written for the user."""


class InputError(ValueError):
    """The input is wrong; the message names the place and the cause."""


class TooLarge(InputError):
    """The model is past a size limit; the message says what to shrink."""
