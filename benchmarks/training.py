"""A default fit, as a user would make it."""

import contextlib
import sys
import tempfile
from typing import Any

import pandas as pd

from lightning_njode import Forecaster, fit
from lightning_njode.datamodules import TableDataModule


def quiet_fit(config: str, data: Any = None, options: dict[str, Any] | None = None) -> Any:
    """The run, whose folder is gone."""
    with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(sys.stderr):
        quiet = {"trainer.default_root_dir": root, "trainer.enable_progress_bar": False}
        return fit(config, data, quiet | (options or {}))


def trained(config: str, table: pd.DataFrame, **roles: Any) -> tuple[Forecaster, float]:
    """The model, and the CPU seconds of its training."""
    run = quiet_fit(config, TableDataModule(table, **roles))
    return run.model, run.results["fit/cpu_seconds"]
