"""A callback: the mean absolute error, logged as val/mae and test/mae and exact on several devices."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from lightning_njode import Batch
from lightning_njode.callbacks import Scores


class AbsoluteError(Scores):
    def names(self, model: Any) -> list[str]:
        return ["mae"]

    def measure(self, model: Any, batch: Batch, outputs: dict[str, Any]) -> Iterator[tuple[str, Tensor, int]]:
        errors = (outputs["forecast"].mean - outputs["targets"].values)[outputs["targets"].mask]
        yield "mae", errors.abs().sum(), len(errors)
