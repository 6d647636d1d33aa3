"""What a training table has shown of its values. A checkpoint keeps it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lightning_njode.core.outliers.codes import Range
from lightning_njode.core.outliers.odds import Noise
from lightning_njode.core.outliers.witnesses import Occasions


@dataclass(frozen=True)
class Screen:
    """All that is needed to judge a later history.

    Attributes:
        ranges: By column of a `Batch`, such as `values` or `known`, those of its variables.
        noise: For each channel. None doubts none of its values.
        occasions: For each channel.
        controls: The positions of the controls whose changes, like doses, explain a jump in the next value.
        usual: For each known variable, the value that it mostly has, if any. Another explains a jump in its row.
        dates: Whether the times are dates, and `zone` whose days they follow.
    """

    ranges: dict[str, tuple[Range, ...]] = field(hash=False)
    noise: tuple[Noise | None, ...]
    occasions: tuple[Occasions, ...]
    controls: tuple[int, ...] = ()
    usual: tuple[float | None, ...] = ()
    dates: bool = False
    zone: str | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Screen":
        parts: dict[str, Any] = {
            "ranges": {name: tuple(Range(**own) for own in each) for name, each in stored["ranges"].items()},
            "noise": tuple(own and Noise(**own) for own in stored["noise"]),
            "occasions": tuple(Occasions(**own) for own in stored["occasions"]),
        }
        return cls(**stored | parts)

    def codes_in(self, column: str, covariates: np.ndarray) -> np.ndarray:
        """Which of the `covariates` [N, variables] in the `column` of a `Batch` are codes."""
        return np.stack(
            [own.are_codes(x) for own, x in zip(self.ranges[column], covariates.T, strict=True)], 1
        )

    def acts(self, opens: np.ndarray, control: np.ndarray | None, dose: np.ndarray | None) -> np.ndarray:
        """Which rows give a dose or change a control that counts. `opens` [N] marks each series' first."""
        acts = np.zeros(len(opens), bool)
        if dose is not None:
            acts |= (np.nan_to_num(dose) != 0).any(1)
        if control is not None and self.controls:
            acts |= changes(control, opens)[:, self.controls].any(1)
        return acts

    def is_special(self, known: np.ndarray) -> np.ndarray:
        """For each row of `known` [N, known]."""
        return (np.abs(known - np.array(self.usual, float)) > 0).any(1)


def changes(control: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """Where each held control [N, controls] differs from the row before or, in a series' first row, from zero."""
    control = np.nan_to_num(control)
    return control != np.where(opens[:, None], 0, np.roll(control, 1, axis=0))
