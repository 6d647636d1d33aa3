"""What becomes of a series: a class, or an event that ends it."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_njode.core.tensors import Tensors

UNKNOWN = -1  # in `Batch.label`, for a series whose outcome is not given
CENSORED = 0  # in `Batch.label`, for one whose follow-up ended without an event


@dataclass(frozen=True)
class Outcome:
    """`Batch.label` counts classes from 0, and kinds of event from 1.

    Attributes:
        names: The classes, or the kinds of event.
        events: Whether they are events, whose times are in `Batch.event_time`.
        columns: Those of the training table that gave them: the label's, or the event's and its time's.
        time_axis: The mean and the standard deviation of the times, if they are an input themselves, as ages are.
        recurring: Whether a series goes on after an event. Its events are then the last columns of `Batch.dose`, one
            for each kind, and `Batch.event_time` is the end of its follow-up.
    """

    names: tuple[str, ...]
    events: bool = False
    columns: tuple[str, ...] = ()
    time_axis: tuple[float, float] | None = None
    recurring: bool = False

    @property
    def header(self) -> str:
        """The header of the names in a table of results."""
        return "event" if self.events else "class"

    @property
    def values(self) -> list[Any]:
        """The names as whole numbers or booleans, if all of them spell such."""
        if set(self.names) <= {"True", "False"}:
            return [name == "True" for name in self.names]
        if all(name.removeprefix("-").isdecimal() and str(int(name)) == name for name in self.names):
            return [int(name) for name in self.names]
        return list(self.names)


@dataclass
class Assessment(Tensors):
    """A model's probabilities at N landmarks of series, beside what became of them. Events are within the horizon."""

    probabilities: Tensor  # [N, 3, K]: the model's, those of a regression on last values, and the base rate
    ids: Tensor  # [N]
    times: Tensor  # [N]
    landmark: Tensor  # [N], the same number for the same age
    label: Tensor  # [N]
    remaining: Tensor  # [N], from the landmark to the event or the end of follow-up
    learnt_from: str = ""  # a fingerprint of the rows that the answering members have seen
