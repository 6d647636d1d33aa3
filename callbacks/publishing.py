"""Sending figures and tables to the run folder and to the loggers that can show them. For rank 0."""

from typing import TYPE_CHECKING

import pandas as pd
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger, WandbLogger

from lightning_njode.callbacks.drawing import save_figure
from lightning_njode.core import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def publish_figure(trainer: Trainer, name: str, figure: "Figure") -> None:
    path = files.joined(trainer.default_root_dir, f"{name}.png")
    save_figure(figure, path)
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            with files.local_copy(path) as image:
                logger.log_image(f"plots/{name}", [str(image)])
        elif isinstance(logger, TensorBoardLogger):
            logger.experiment.add_figure(f"plots/{name}", figure, trainer.global_step)


def publish_table(trainer: Trainer, name: str, table: pd.DataFrame) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.log_table(name, dataframe=table)
