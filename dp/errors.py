"""Errors whose message is written for the user."""


class InputError(ValueError):
    """The input is wrong; the message names the place and the cause."""


class TooLarge(InputError):
    """The model is past a size limit; the message says what to shrink."""


class SolverFailure(RuntimeError):
    """No answer was reached; the message says why."""


class OutOfTime(SolverFailure):
    """The time limit stopped a step that has nothing to show until it is complete."""


def require_choice(field: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{field}: {value!r} is not one of {', '.join(choices)}")
