"""Option groups that every model takes, and their plain form in checkpoints."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from lightning_njode.batch import Batch
from lightning_njode.errors import require, require_choice, require_positive


@dataclass(frozen=True)
class Options:
    """A group of constructor arguments that a checkpoint can store as plain values."""

    known: ClassVar[dict[str, type["Options"]]] = {}

    def __init_subclass__(cls) -> None:
        Options.known[cls.__name__] = cls


def to_plain(value: Any) -> Any:
    """A constructor argument as plain values. Raises TypeError for anything else, such as a function."""
    if isinstance(value, Options):
        return {"options": type(value).__name__} | {
            f.name: to_plain(getattr(value, f.name)) for f in fields(value)
        }
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(to_plain, value))
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is None:
        return None
    return value.item() if hasattr(value, "dtype") and value.ndim == 0 else _refuse(value)


def _refuse(value: Any) -> Any:
    raise TypeError(f"{type(value).__name__} is not a plain value")


def from_plain(value: Any) -> Any:
    if isinstance(value, dict) and value.get("options") in Options.known:
        return Options.known[value["options"]](**{k: v for k, v in value.items() if k != "options"})
    return value


@dataclass(frozen=True)
class Optimization(Options):
    """Adam and its schedule.

    Attributes:
        lr: The learning rate, or its peak under `one_cycle`.
        weight_decay: The strength of weight decay.
        decoupled: Decay weight matrices as AdamW does. False adds an L2 penalty on every parameter.
        schedule: `one_cycle` warms up, then anneals until the last step. `plateau` halves the rate
            when the validation loss stalls, and suits early stopping.
        patience: The number of validations without progress that `plateau` waits.
    """

    lr: float = 3e-3
    weight_decay: float = 0.0
    decoupled: bool = True
    schedule: Literal["one_cycle", "plateau", "constant"] = "one_cycle"
    patience: int = 5

    def __post_init__(self) -> None:
        require_positive(lr=self.lr)
        require(self.weight_decay >= 0, f"weight_decay must not be negative; got {self.weight_decay}.")
        require_choice("optimization.schedule", self.schedule, ("one_cycle", "plateau", "constant"))


@dataclass(frozen=True)
class Withholding(Options):
    """Observations that training scores but does not feed in, so that it sees long horizons.

    A series' first observation is always fed.

    Attributes:
        rows: The probability that a row is withheld.
        tail: The probability that everything after a random time in the series is withheld.
        tail_start: The range of that time, as fractions of the series' span.
    """

    rows: float = 0.0
    tail: float = 0.0
    tail_start: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        require(
            all(0 <= p <= 1 for p in (self.rows, self.tail, *self.tail_start)),
            f"withholding takes probabilities and fractions between 0 and 1; got {self}.",
        )

    def draw(self, batch: Batch) -> Tensor | None:
        """Which rows to withhold, [B, L]."""
        times, observed = batch.times, batch.mask.any(-1)
        if not (self.rows or self.tail) or not times.shape[1]:
            return None
        low, high = self.tail_start
        first, last = times[:, :1], torch.where(observed, times, times[:, :1]).amax(1, keepdim=True)
        cut = first + (last - first) * (low + (high - low) * torch.rand_like(first))
        in_tail = (times > cut) & (torch.rand_like(first) < self.tail)
        return (in_tail | (torch.rand_like(times) < self.rows)) & (observed.cumsum(1) > 1)
