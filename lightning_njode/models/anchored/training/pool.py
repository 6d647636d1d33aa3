"""The pairs that the networks train on. Those of a large table are a sample, which is drawn afresh as it is used up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from lightning_njode.models.anchored.components.neural.loss import PairBatch
from lightning_njode.models.anchored.config import PairConfig


@dataclass
class PairSet:
    """A data set of pairs, with the size and the number of an epoch's random batches."""

    pairs: PairBatch
    size: int  # which stays as the pairs are exchanged
    batch_size: int
    steps: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, positions: Sequence[int]) -> PairBatch:
        return self.pairs[torch.tensor(positions) % len(self.pairs)]


class Pool:
    """Its pairs depend on the epoch and the device alone, so a resumed run goes on with the same ones.

    Args:
        first: The pairs that all else was fitted on.
        draw: Gives other pairs, from a seed.
        rows: How many the table has.
        effort: A factor on the steps in an epoch.
    """

    def __init__(
        self,
        first: PairBatch,
        draw: Callable[[int], PairBatch],
        rows: int,
        batch_size: int,
        effort: float,
        config: PairConfig,
    ) -> None:
        fewest, usual, most = config.steps
        steps = min(max(len(first) // config.pairs_for_a_step, fewest), usual)
        steps = min(max(steps, rows // config.rows_for_a_step), most)
        # Further pairs would mostly end in values that the networks have been shown already.
        self._complete = rows < max(len(first) / 2, config.few_rows)
        if not self._complete:  # few pairs of many channels fit in the memory
            steps = min(steps, max(len(first) // batch_size, fewest))
        self.examples = PairSet(first, len(first), batch_size, max(round(effort * steps), 1))
        self._draw, self._seed = draw, 0

    def turn_to(self, epoch: int, rank: int, devices: int) -> None:
        """Exchange the pairs whenever a device has drawn as many as there are."""
        examples = self.examples
        turn = epoch * examples.steps // max(len(examples) // examples.batch_size, 1)
        seed = turn * devices + rank if turn else 0
        if seed != self._seed and not self._complete:
            examples.pairs, self._seed = self._draw(seed), seed
