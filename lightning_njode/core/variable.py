"""One column of a `Schema`."""

from dataclasses import dataclass, field
from typing import Any

from lightning_njode.core.extent import Extent
from lightning_njode.core.readings import Angle, Meter


@dataclass(frozen=True)
class Variable:
    """One named column. A model sees `(x - center) / scale`, after a logarithm if `log` is set."""

    name: str
    center: float = 0.0
    scale: float = 1.0
    log: bool = False
    mean: float = 0.0  # of the training data, in its own units: the trivial forecast
    fed: bool = True  # False for an output-only channel
    scored: bool = True  # False for an input-only channel
    count: bool = False  # whole numbers from zero
    binary: bool = False  # only 0 and 1 in training
    # For a channel with censored values: the mean and deviation of all its values, or of their logarithms if `skewed`.
    marginal: tuple[float, float] | None = None
    skewed: bool = False
    size: int | None = None  # the number of training values
    bounds: tuple[float, float] | None = None
    meter: Meter | None = None
    angle: Angle | None = None
    idle: tuple[tuple[int, ...], ...] = ()  # for each season, the bins in which it was always zero
    # On the log scale, the most that a forecast's mean / geometric mean and its deviation / mean can be.
    log_skew: tuple[float, float] | None = None
    extent: Extent | None = field(default=None, repr=False)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Variable":
        kinds = {"meter": Meter, "angle": Angle, "extent": Extent}
        return cls(
            **stored | {name: kind(**stored[name]) for name, kind in kinds.items() if stored.get(name)}
        )
