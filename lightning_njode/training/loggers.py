"""`metrics.csv`, and what other loggers need in order to follow a run."""

import csv
import io
import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning import Trainer
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from lightning_njode.core import atomic, files, text, write_text

log = logging.getLogger(__name__)

_WANDB_ID = "wandb_id.txt"


class MetricsFile(Logger):
    """`metrics.csv`. Unlike Lightning's CSVLogger, it is replaced atomically and survives a resume.

    While another program locks it, as Excel does on Windows, all rows go to `metrics.pending.csv`.
    """

    def __init__(self, folder: files.Location) -> None:
        super().__init__()
        self._path, self._pending = (
            files.joined(folder, f"metrics{end}") for end in (".csv", ".pending.csv")
        )
        self._rows: list[dict[str, Any]] = []
        self._written, self._diverted = 0, files.is_file(self._pending)
        if files.is_file(latest := self._pending if self._diverted else self._path):
            self._rows += csv.DictReader(io.StringIO(text.decoded(files.read_bytes(latest), str(latest))))

    @property
    def name(self) -> str:
        return "metrics"

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """`config.yaml` has them."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._rows.append({"step": step, **metrics})

    @rank_zero_only
    def save(self) -> None:
        if len(self._rows) > 1.01 * self._written:  # so that a long run does not spend its time rewriting
            self.finalize("running")

    @rank_zero_only
    def finalize(self, status: str) -> None:
        if not self._rows:
            return
        self._written = len(self._rows)
        try:
            self._write(self._path)
        except OSError as error:
            if not self._diverted:
                log.warning(
                    f"{self._path} may be locked ({error}). For now the scores go to {self._pending}."
                )
            self._diverted = True
            with suppress(OSError):  # locked too, so the rows wait for the next time
                self._write(self._pending)
            return
        if self._diverted:
            with suppress(OSError):
                system, path = files.file_system(self._pending)
                system.rm_file(path)
                self._diverted = False

    def _write(self, path: files.Location) -> None:
        with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in self._rows for key in row)))
            writer.writeheader()
            writer.writerows(self._rows)


def direct_to(folder: files.Location, logger: Namespace) -> None:
    """Set a logger's options so that it writes to the run folder, and goes on with the wandb run there."""
    wandb = logger.class_path.endswith("WandbLogger")
    if logger.get("init_args.save_dir") == "." and (isinstance(folder, Path) or not wandb):
        # wandb writes from a process of its own, which keeps the working directory of the first run.
        logger.init_args.save_dir = str(Path(folder).absolute() if wandb else folder)
    earlier = files.joined(folder, _WANDB_ID)
    if (
        wandb
        and files.is_file(earlier)
        and not (logger.get("init_args.id") or logger.get("init_args.version"))
    ):
        logger.init_args.id = text.decoded(files.read_bytes(earlier), str(earlier)).strip()


def remember_wandb_run(trainer: Trainer) -> None:
    for run in _wandb_runs(trainer):
        write_text(files.joined(trainer.default_root_dir, _WANDB_ID), f"{run.id}\n")


def close_wandb_run(trainer: Trainer) -> None:
    best = files.joined(trainer.default_root_dir, "best.ckpt")
    for run in _wandb_runs(trainer):
        if files.is_file(best):
            with files.local_copy(best) as path:
                run.log_artifact(str(path), name=f"model-{run.id}", type="model", aliases=["best"])
        run.finish()  # or the next run in this process would carry on with this one


def fail_wandb_run(trainer: Trainer) -> None:
    for run in _wandb_runs(trainer):
        run.finish(exit_code=1)


def _wandb_runs(trainer: Trainer) -> list[Any]:
    """Those that have begun. Asking a logger for its `experiment` would begin one."""
    runs = (logger._experiment for logger in trainer.loggers if isinstance(logger, WandbLogger))
    return [run for run in runs if run is not None]
