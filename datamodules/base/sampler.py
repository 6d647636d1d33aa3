"""Batches of positions, dealt out to the devices."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from torch.utils.data import DistributedSampler

from lightning_njode.core import progress

_MOST_ROWS = 250_000  # in a batch of several series


class Batches(DistributedSampler):
    """Yields lists of positions. Being a DistributedSampler stops Lightning from wrapping it in another."""

    _resumed = progress.Progress(0, 0)

    def of_epoch(self) -> Iterator[list[int]]:
        """This device's batches, which depend on the seed and the epoch alone."""
        raise NotImplementedError

    def resume(self, reached: progress.Progress) -> None:
        """Workers start fetching before Lightning has told the sampler its epoch, so set that too."""
        self.epoch, self._resumed = reached.epoch, reached

    def __iter__(self) -> Iterator[list[int]]:
        done = self._resumed.batches if self.epoch == self._resumed.epoch else 0
        yield from islice(self.of_epoch(), done, None)


class LengthBatches(Batches):
    """Series of similar length.

    The batches do not depend on the number of devices, and every device gets equally many. In training
    the shortfall is made up with repeats. In evaluation it is made up with empty lists, so that no series
    counts twice.
    """

    def __init__(
        self,
        lengths: np.ndarray,
        batch_size: int,
        *,
        training: bool,
        grouped: bool,
        seed: int,
        rank: int,
        devices: int,
    ) -> None:
        super().__init__(range(len(lengths)), devices, rank, seed=seed)  # type: ignore[arg-type]
        self.lengths, self.training, self.grouped = lengths, training, grouped or not training
        self.cuts = _cuts(np.sort(lengths) if self.grouped else np.ones_like(lengths), batch_size)

    def __len__(self) -> int:
        return -(-(len(self.cuts) + 1) // self.num_replicas)

    def of_epoch(self) -> Iterator[list[int]]:
        rng = np.random.default_rng([self.seed, self.epoch])
        keys = self.lengths if self.grouped else np.ones_like(self.lengths)
        if self.training:  # blur the lengths, so that batch mates change from epoch to epoch
            keys = (keys + 1) * rng.uniform(0.7, 1.4, len(keys))
        batches = np.split(keys.argsort(kind="stable"), self.cuts)
        order = rng.permutation(len(batches)) if self.training else np.arange(len(batches))
        for turn in range(self.rank, len(self) * self.num_replicas, self.num_replicas):
            yield batches[order[turn % len(order)]].tolist() if self.training or turn < len(order) else []


class RandomBatches(Batches):
    """Yields `steps` lists of positions below `size` on each device, drawn afresh in every epoch."""

    def __init__(self, size: int, batch_size: int, steps: int, *, seed: int, rank: int, devices: int) -> None:
        super().__init__(range(size), devices, rank, seed=seed)  # type: ignore[arg-type]
        self.size, self.batch_size, self.steps = size, min(batch_size, size), steps

    def __len__(self) -> int:
        return self.steps

    def of_epoch(self) -> Iterator[list[int]]:
        rng = np.random.default_rng([self.seed, self.epoch, self.rank])
        most = self.size // self.batch_size  # batches without a repeat
        for done in range(0, self.steps, most):
            yield from rng.choice(
                self.size, (min(most, self.steps - done), self.batch_size), replace=False
            ).tolist()


def _cuts(lengths: np.ndarray, batch_size: int) -> list[int]:
    """Where batches of sorted lengths end: when full, or before padding would quadruple a series."""
    cuts = [0]
    while cuts[-1] < len(lengths):
        similar = int(np.searchsorted(lengths, max(4 * lengths[cuts[-1]], 128), side="right"))
        cuts.append(
            min(
                cuts[-1] + batch_size,
                cuts[-1] + max(_MOST_ROWS // max(int(lengths[cuts[-1]]), 1), 1),
                similar,
            )
        )
    return cuts[1:-1]
