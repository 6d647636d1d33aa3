"""One call at a time, whichever thread it comes from."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Owner = TypeVar("Owner")
Result = TypeVar("Result")


class Turns:
    """A lock that can be copied and pickled with its owner. The copy is a new, open lock."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, ()


def in_turn(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """For a method of an object that has `_turns`."""

    @wraps(method)
    def locked(self: Any, *arguments: Any, **options: Any) -> Result:
        with self._turns.lock:
            return method(self, *arguments, **options)

    return locked
