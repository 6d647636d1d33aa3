"""Bad input, which the command line reports as one message, without a traceback."""

from collections.abc import Collection
from difflib import get_close_matches


class InputError(ValueError):
    """A file, option or tensor is not what is needed. The message names it and the cure."""


class WriteError(InputError, OSError):
    """A file could not be written, as on a full disk."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_choice(option: str, value: object, allowed: Collection[object]) -> None:
    require(value in allowed, f"{option} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def require_positive(**options: float | None) -> None:
    """Each option is above zero, or None."""
    for option, value in options.items():
        require(value is None or value > 0, f"{option} must be positive; got {value}.")


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that proposes the nearest known name, or nothing."""
    nearest = get_close_matches(name, list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
