"""The test MSE of the mean forecast of a PhysioNet row's seeds, after `benchmarks.run` has trained them.

python -m benchmarks.ensemble physionet_hourly/pdnjode
"""

import argparse
from pathlib import Path

import torch
import yaml
from lightning import Trainer
from torch import Tensor

from lightning_njode import Batch, Forecast, Forecaster
from lightning_njode.callbacks import ForecastError
from lightning_njode.datamodules import PhysioNetDataModule


class Average(Forecaster):
    def __init__(self, checkpoints: list[Path]) -> None:
        super().__init__()
        self.members = torch.nn.ModuleList(map(Forecaster.load_from_checkpoint, checkpoints))

    def loss(self, batch: Batch) -> Tensor:
        return torch.stack([member.loss(batch) for member in self.members]).mean()

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        return Forecast(torch.stack([member.predict(batch, times).mean for member in self.members]).mean(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("row", metavar="SUITE/ROW")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/benchmarks"), help="as given to benchmarks.run"
    )
    options = parser.parse_args()
    runs = sorted(path.parent for path in (options.out / options.row).glob("seed*/*/results.json"))
    if not runs:
        parser.error(
            f"{options.out / options.row} has no runs. First: python -m benchmarks.run {options.row}"
        )
    data = PhysioNetDataModule(**yaml.safe_load((runs[0] / "config.yaml").read_text())["data"]["init_args"])
    trainer = Trainer(accelerator="cpu", logger=False, callbacks=[ForecastError()], enable_progress_bar=False)
    scores = trainer.test(Average([run / "best.ckpt" for run in runs]), datamodule=data, verbose=False)[0]
    print(
        f"{len(runs)} members: MSE {scores['test/mse']:.4g}; last value {scores['test/last_value_mse']:.4g}"
    )


if __name__ == "__main__":
    main()
