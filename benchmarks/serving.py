"""What `table/auto` costs, and its share of the machine's peak: python -m benchmarks.serving

Each series is a year of daily sales, and is forecast for each of 14 days. The useful work is that of the networks'
matrix products. The summaries, the regression and the reading of the table take time, and are not counted as such.
"""

import contextlib
import itertools
import logging
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch

from benchmarks.run import markdown
from benchmarks.speed import peak_flops
from benchmarks.streams import DAYS, shops, trained
from lightning_njode import Stream, forecast
from lightning_njode.kernels import feedforward

Work = Callable[[], Any]


def workloads(folder: Path) -> dict[str, tuple[Work, int]]:
    """Each with the number of its repeats."""
    table, one, many = shops(100, 0), shops(1, 1), shops(10_000, 1)
    model = trained(table, folder)
    stream, days = Stream(model), (DAYS[-1] + pd.Timedelta(days=day) for day in itertools.count(1))
    return {
        "`fit` on 100 series": (lambda: trained(table, folder), 1),
        "`forecast` of one series": (lambda: forecast(model, one, horizon="14d", step="1d"), 9),
        "`forecast` of 10,000": (lambda: forecast(model, many, horizon="14d", step="1d"), 2),
        "160 calls of `Stream.update`": (
            lambda: [stream.update(next(days), {"y": 50.0}) for _ in range(160)],
            9,
        ),
    }


def measure(work: Work) -> tuple[float, int]:
    """Its seconds and its useful operations. A backward pass has twice those of the forward one."""
    run, flops = feedforward.run, 0

    def counting(program: feedforward.Program, parameters: Any, inputs: feedforward.Inputs) -> torch.Tensor:
        nonlocal flops
        outputs = run(program, parameters, inputs)
        passes = 3 if outputs.requires_grad else 1
        flops += 2 * passes * program.multiply_adds * len(inputs.switches) * len(inputs.places)
        return outputs

    with patch.object(feedforward, "run", counting):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start, flops


def main() -> None:
    logging.disable(logging.WARNING)
    peak, rows = peak_flops(), []
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        for name, (work, repeats) in workloads(Path(folder)).items():
            seconds, flops = min(measure(work) for _ in range(repeats))
            rows.append([name, f"{seconds:.3g}", f"{flops / seconds / peak:.1%}"])
    print(markdown(["Work", "Seconds", "Share of peak"], rows))
    print(f"{torch.get_num_threads()} threads; matrix-multiply peak {peak / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    main()
