"""Training a new model as an earlier one was trained, on another table."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from lightning import Trainer, seed_everything
from lightning.pytorch.utilities.seed import isolate_rng

from lightning_njode.callbacks import Calibration, Dependence, ForecastError
from lightning_njode.core import Schema, read_checkpoint
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredPDNJODE
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Table
from lightning_njode.training.commands import NEEDLESS_ADVICE
from lightning_njode.training.config_files import read_config
from lightning_njode.training.settings import settings_of
from lightning_njode.training.trainer import selection_callbacks

_CHOICE = {"monitor": "val/loss", "monitor_mode": "min", "patience": None, "min_delta": 0.0}


def refitted(model: Forecaster, table: Table) -> Forecaster:
    """From fresh weights. A model that has no stored settings gets those of the bundled configs for tables."""
    bundled = "table/pdnjode" if isinstance(model, AnchoredPDNJODE) else "table/_data"
    settings = model.settings or settings_of(read_config(bundled))
    data = _Reread(table, model.schema, **settings.get("data", {}))
    with tempfile.TemporaryDirectory() as folder, isolate_rng(), warnings.catch_warnings():
        for advice in NEEDLESS_ADVICE:
            warnings.filterwarnings("ignore", message=f".*{advice}")
        seed_everything(int(settings.get("seed_everything", 0)), verbose=False)
        fresh = type(model)(**model._arguments)
        given = {"enable_checkpointing": True, "limit_val_batches": None} | settings["trainer"]
        choice: list[Any] = [settings.get(name, default) for name, default in _CHOICE.items()]
        callbacks = [
            ForecastError(),
            Calibration(),
            Dependence(),
            *selection_callbacks(given, folder, *choice),
        ]
        place = {"accelerator": model.device.type, "devices": 1, "default_root_dir": folder}
        quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
        options: dict[str, Any] = given | place | quiet
        Trainer(**options, callbacks=callbacks, num_sanity_val_steps=0).fit(fresh, datamodule=data)
        if (best := Path(folder, "best.ckpt")).is_file():
            fresh.load_state_dict(read_checkpoint(best)["state_dict"])
    return fresh.to(model.device).eval()


class _Reread(TableDataModule):
    """A table that has been read as that of the `trained` schema was. All that depends on its values is fitted anew."""

    def __init__(self, table: Table, trained: Schema, **options: Any) -> None:
        def spelt(span: float) -> Any:
            return pd.Timedelta(seconds=span) if trained.dates else span

        layout, horizon = table.layout, trained.horizon and spelt(trained.horizon)
        keys: dict[str, Any] = {"id_column": layout.id_column, "time_column": layout.time_column}
        super().__init__(
            table, **keys, horizon=horizon, seasons=[spelt(own.period) for own in trained.seasons], **options
        )
        self.layout = layout

    def _read(self) -> Table:
        return self.path
