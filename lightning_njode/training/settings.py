"""The options of a run that a checkpoint keeps, so that the model can be trained again. None names any code."""

from typing import Any

from lightning_njode.datamodules import TableDataModule

_OF_THE_RUN = ("monitor", "monitor_mode", "patience", "min_delta", "seed_everything")
_OF_THE_TRAINER = (
    *("max_epochs", "min_epochs", "max_steps", "max_time", "limit_train_batches", "limit_val_batches"),
    *(
        "check_val_every_n_epoch",
        "accumulate_grad_batches",
        "gradient_clip_val",
        "gradient_clip_algorithm",
        "precision",
    ),
)


def settings_of(config: dict[str, Any], data: Any = None) -> dict[str, Any]:
    trainer = {name: config["trainer"].get(name) for name in _OF_THE_TRAINER}
    settings = {name: config[name] for name in _OF_THE_RUN if name in config}
    settings["trainer"] = {name: own for name, own in trainer.items() if isinstance(own, int | float | str)}
    if isinstance(data, TableDataModule):
        shares = dict(zip(("val_fraction", "test_fraction"), data.fractions, strict=True))
        settings["data"] = shares | {
            name: getattr(data, name) for name in ("split", "window", "batch_size", "seed")
        }
    return settings
