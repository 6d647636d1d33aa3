"""One clear message for an error that is the user's to fix."""

import re
from argparse import ArgumentError

from lightning_njode.errors import InputError, NumericalError


def explain(error: BaseException) -> str | None:
    """None if the error looks like a bug, whose traceback is worth seeing."""
    cause: BaseException | None = error
    while cause is not None:  # jsonargparse wraps what constructors raise
        if isinstance(cause, InputError | NumericalError):
            return str(cause)
        cause = cause.__cause__
    if not isinstance(error, ArgumentError):
        return None
    return re.sub(r"\s+", " ", str(error))
