"""Check that a GPU agrees with the CPU, and time both: python -m benchmarks.gpu [CONFIG ...] [--fits NAME ...]

It times a training step of each CONFIG, and then whole fits with the standard callbacks, on a year of daily sales. The
CPU runs as it would by default, so NJ-ODE uses the compiled kernel there. Exits 1 if the two disagree.
"""

import argparse
import copy
import statistics
import sys
import time

import torch
from torch import Tensor

from benchmarks.operations import CONFIGS, workloads
from benchmarks.run import markdown
from benchmarks.training import quiet_fit
from examples.make_sales import make_sales
from lightning_njode import Batch, Forecaster
from lightning_njode.datamodules import TableDataModule

TOLERANCE = 1e-3  # of the largest entry
FITTED = ["auto", "pdnjode", "pdnjode_recurrent", "flexible", "njode", "gru_ode_bayes", "nesde", "nsde"]


def results(model: Forecaster, batch: Batch) -> list[Tensor]:
    """The loss, its gradient and the forecast, without dropout or withholding."""
    model.eval().zero_grad()
    loss = model.loss(batch)
    loss.backward()
    gradient = torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
    with torch.no_grad():
        mean = model.forecast_of(batch, model.targets_of(batch)).mean
    return [tensor.detach().cpu() for tensor in (loss, gradient, mean)]


def milliseconds(model: Forecaster, batch: Batch, repeats: int) -> float:
    """The median time of the loss and its backward pass, after one to warm up."""
    times = []
    for _ in range(1 + repeats):
        model.train().zero_grad()
        start = time.perf_counter()
        model.loss(batch).backward()
        torch.get_device_module(model.device).synchronize()
        times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times[1:])


def fit_row(name: str, device: torch.device, stores: int) -> list[str]:
    """The seconds and the test MSE of a fit on the CPU, and then on the device."""
    row = [f"table/{name}"]
    for accelerator in ("cpu", device.type):
        data = TableDataModule(
            make_sales(stores), id_column="store", time_column="date", known_columns="offer", horizon="14d"
        )
        scores = quiet_fit(row[0], data, {"trainer.accelerator": accelerator, "trainer.devices": 1}).results
        row += [f"{scores['fit/seconds']:.1f}", f"{scores['test/mse'] / scores['test/last_value_mse']:.3f}"]
    return row


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("configs", nargs="*", default=CONFIGS, metavar="CONFIG", help="configs for tables")
    parser.add_argument(
        "--device", type=torch.device, default="cuda", help="cpu compares torch with the kernel"
    )
    parser.add_argument("--batch_size", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--fits", nargs="*", default=FITTED, metavar="NAME", help="as in table/NAME")
    parser.add_argument("--stores", type=int, default=20)
    options = parser.parse_args(arguments)
    if not torch.get_device_module(options.device).is_available():
        parser.error(f"torch finds no {options.device} device. Name another with --device.")
    rows, agreed = [], True
    for config, model, batch in workloads(options.configs, options.batch_size):
        twin = copy.deepcopy(model).to(options.device)
        twin.fast = False
        sides = (model, batch), (twin, batch.to(options.device))
        pairs = zip(*(results(*side) for side in sides), strict=True)
        errors = [float((ours - theirs).abs().max() / ours.abs().max()) for ours, theirs in pairs]
        agreed &= all(error < TOLERANCE for error in errors)
        timings = [milliseconds(*side, options.repeats) for side in sides]
        rows.append([config, *(f"{error:.0e}" for error in errors), *(f"{ms:.1f}" for ms in timings)])
    header = [
        "Config",
        "Loss error",
        "Gradient error",
        "Forecast error",
        "CPU (ms)",
        f"{options.device} (ms)",
    ]
    print(
        markdown(header, rows) + f"\nThe devices {'agree' if agreed else 'DISAGREE'} to within {TOLERANCE:g}."
    )
    if fits := [fit_row(name, options.device, options.stores) for name in options.fits]:
        scores = "MSE / last value"
        print(markdown(["Config", "CPU (s)", scores, f"{options.device} (s)", scores], fits))
    sys.exit(not agreed)


if __name__ == "__main__":
    main()
