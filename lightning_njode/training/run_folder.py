"""A run's folder, and what is written there besides checkpoints and plots."""

import csv
import itertools
import json
import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from lightning_njode.core import InputError, atomic, write_text


class RunFolder:
    """Where a command writes. It is chosen once the options are known."""

    def __init__(self) -> None:
        self.path, self._new = Path(), False

    def choose(self, root: Path, title: str, resumed: str | Path | None) -> None:
        checkpoint = Path(resumed or "")
        if checkpoint.name == "last.ckpt" and checkpoint.with_name("config.yaml").is_file():
            self.path = checkpoint.parent
        elif rank_zero_only.rank:  # type: ignore[attr-defined]
            self.path = root  # other ranks write nothing, and Lightning tells them where the checkpoints are
        else:
            self.path, self._new = _new_folder(root, title), True

    def remove_if_unused(self) -> None:
        if self._new and not any(self.path.iterdir()):
            self.path.rmdir()


def _new_folder(root: Path, title: str) -> Path:
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{re.sub(r'[^A-Za-z0-9_]+', '-', title)}"
    for attempt in itertools.count(1):
        folder = root / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
            break
        except OSError as error:
            if not folder.is_dir():
                raise InputError(
                    f"Cannot make {folder}: {error}. Change --trainer.default_root_dir."
                ) from error
    return folder


def report_results(folder: Path, results: dict[str, float]) -> None:
    """Write `results.json`, and print where things are and then the scores."""
    write_text(folder / "results.json", json.dumps(results, indent=2) + "\n")
    print(f"\nRun folder: {folder}")
    for plot in sorted(folder.glob("*.png")):
        print(f"Plot: {plot}")
    shown = {name: value for name, value in results.items() if name.startswith("test")} or results
    width = max(map(len, shown), default=0)
    print("\n" + "\n".join(f"{name:<{width}}  {value:.5g}" for name, value in shown.items()), flush=True)


class MetricsFile(Logger):
    """`metrics.csv`. Unlike Lightning's CSVLogger, it is replaced atomically and survives a resume."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path, self._rows, self._written = folder / "metrics.csv", [], 0
        if self._path.is_file():
            with self._path.open(newline="") as file:
                self._rows: list[dict[str, Any]] = list(csv.DictReader(file))  # type: ignore[no-redef]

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
        with atomic(self._path) as partial, partial.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in self._rows for key in row)))
            writer.writeheader()
            writer.writerows(self._rows)
        self._written = len(self._rows)
