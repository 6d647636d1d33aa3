"""Forecast the rest of a stay in intensive care from its beginning."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from lightning_njode.core import Schema, require, require_choice
from lightning_njode.datamodules.base import SeriesDataModule, Splits, cache_folder, download, fit_schema
from lightning_njode.datamodules.physionet.files import Lines, read_lines, read_records
from lightning_njode.datamodules.physionet.protocols import PROTOCOLS

URL = "https://physionet.org/files/challenge-2012/1.0.0/"


class PhysioNetDataModule(SeriesDataModule):
    """Time is hours / 48, and values are scaled as the protocol's scores are.

    Args:
        path: A folder with set-a, set-b and, for `hourly` and `day`, set-c, as .tar.gz archives or unpacked.
            By default they are downloaded.
        protocol: `latent_ode` is the NJ-ODE papers' task, `hourly` GraFITi's and `day` t-PatchGNN's.
        order: Of each set's records before they are split: by `id`, or as they lie in the `archive`.
        val_fraction: The share of the non-test records that is used for validation. By default the protocol's.
        hold_out_training: Give the training records targets like the test's, instead of feeding everything in.
        standardize: Let the model work on standardised values. The papers do not.
        url: Where to download the archives from.
    """

    def __init__(
        self,
        path: str | None = None,
        *,
        protocol: Literal["latent_ode", "hourly", "day"] = "latent_ode",
        order: Literal["id", "archive"] = "id",
        val_fraction: float | None = None,
        hold_out_training: bool = False,
        standardize: bool = True,
        url: str = URL,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_choice("data.protocol", protocol, PROTOCOLS)
        require_choice("data.order", order, ("id", "archive"))
        self.path, self.url, self.standardize = path, url, standardize
        self.protocol, self.order, self.hold_out_training = protocol, order, hold_out_training
        self.val_fraction = PROTOCOLS[protocol].val_fraction if val_fraction is None else val_fraction
        require(0 < self.val_fraction < 1, f"data.val_fraction must lie between 0 and 1; got {val_fraction}.")

    def prepare_data(self) -> None:
        if self._loaded is None:
            self._lines()

    def load(self) -> tuple[Schema, Splits]:
        task = PROTOCOLS[self.protocol].task(self._lines(), self.val_fraction)
        splits = {name: task.records.take(getattr(task, name)) for name in ("train", "val", "test")}
        schema = fit_schema(
            splits["train"],
            task.channels,
            trim=0.002,
            standardize=self.standardize,
            time_unit=1.0,
            averaging=task.averaging,
        )
        channels = (
            replace(own, mean=mean) for own, mean in zip(schema.channels, task.means.tolist(), strict=True)
        )
        for name in ("val", "test", *["train"] * self.hold_out_training):
            splits[name] = splits[name].held_out(task.last_fed, task.most_targets)
        return replace(schema, channels=tuple(channels)), splits

    def _lines(self) -> Lines:
        sources = [self._source(f"set-{letter}") for letter in PROTOCOLS[self.protocol].sets]
        return read_lines(sources, by_id=self.order == "id")

    def _source(self, name: str) -> Path:
        archive = f"{name}.tar.gz"
        if self.path is None:  # the publisher gives no hashes, so reading the whole archive is the check
            return download(
                self.url + archive, cache_folder() / archive, None, lambda file: list(read_records(file))
            )
        if self.order == "archive":
            require(
                Path(self.path, archive).is_file(),
                f"{self.path} has no {archive}, and only the archive knows its order. Put it there, or set "
                "--data.order id.",
            )
            return Path(self.path, archive)
        found = [path for path in (Path(self.path, name), Path(self.path, archive)) if path.exists()]
        require(
            found,
            f"{self.path} has neither {name}/ nor {archive}. Fix --data.path, or leave it out to download.",
        )
        return found[0]
