"""Time a training step beside a plain implementation: python -m benchmarks.speed [WORKLOAD ...]

Each workload runs in a process of its own, so that its peak memory means something. Exits 1 if a target
is missed.
"""

import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.baseline import PlainNJODE
from benchmarks.run import markdown
from lightning_njode import NJODE, PDNJODE, Batch
from lightning_njode.datamodules import SeriesSet


class Workload(NamedTuple):
    series: int
    steps: int
    rate: float  # of observations on the grid
    channels: int
    hidden: int
    width: int
    depth: int
    level: int
    target: float


WORKLOADS = {
    "black_scholes": Workload(200, 100, 0.1, 1, 10, 50, 2, 0, target=8),
    "fbm": Workload(200, 100, 0.1, 1, 50, 200, 2, 3, target=2.5),
    "ushcn": Workload(100, 2000, 0.157, 5, 10, 50, 2, 0, target=15),
    "physionet": Workload(50, 3000, 0.025, 41, 50, 50, 1, 2, target=15),
}


def on_grid(w: Workload) -> tuple[Tensor, Tensor]:
    shape = (w.series, w.steps + 1, w.channels)
    chance = torch.rand(shape)
    mask = ((chance < 0.3) | (chance == chance.amin(-1, keepdim=True))) & (torch.rand(*shape[:2], 1) < w.rate)
    mask[:, 0] = True
    return (1 + 0.3 * torch.randn(shape).cumsum(1) / w.steps**0.5) * mask, mask


def as_batch(values: Tensor, mask: Tensor) -> Batch:
    times = torch.linspace(0, 1, values.shape[1], dtype=torch.float64).expand(len(values), -1)
    return SeriesSet.from_batch(Batch(times, values, mask))[range(len(values))]


def library_model(w: Workload) -> NJODE:
    sizes: dict[str, Any] = {
        "input_size": w.channels,
        "hidden_size": w.hidden,
        "width": w.width,
        "depth": w.depth,
    }
    options = sizes | {"dropout": 0.1, "step_size": 1 / w.steps}
    return PDNJODE(signature_level=w.level, **options) if w.level else NJODE(**options)


def step_seconds(model: Any, optimizer: torch.optim.Optimizer, *data: Any) -> float:
    start = time.perf_counter()
    optimizer.zero_grad()
    model.loss(*data).backward()
    optimizer.step()
    return time.perf_counter() - start


def library_seconds(w: Workload, repeats: int) -> float:
    model = library_model(w)
    optimizer = torch.optim.Adam(model.parameters())
    return statistics.median(
        [step_seconds(model, optimizer, as_batch(*on_grid(w))) for _ in range(repeats + 1)][1:]
    )


def useful_flops(model: NJODE, batch: Batch) -> float:
    """Two for each multiply-add forward and four backward, without padding. The data needs no gradient."""
    steps, events = float(batch.times[:, -1].sum()) / (model.step_size or 1), int(batch.mask.any(-1).sum())
    uses = {"field": steps, "jump": events, "readout": 2 * events}
    weights = ((name.split("."), p.numel()) for name, p in model.cell.named_parameters() if p.ndim == 2)
    return sum(
        4 * events * size if name[1] == "known" else 6 * uses[name[0]] * size for name, size in weights
    )


def peak_flops() -> float:
    """The better of torch's and NumPy's large float32 matrix products."""
    best, square = 0.0, np.random.default_rng(0).random((3000, 3000), np.float32)
    for matrix in [square, torch.from_numpy(square)] * 4:
        start = time.perf_counter()
        matrix @ matrix
        best = max(best, 2 * 3000**3 / (time.perf_counter() - start))
    return best


def measure(name: str, peak: float) -> tuple[list[str], bool]:
    torch.manual_seed(0)
    w = WORKLOADS[name]
    alone = library_seconds(w, 10)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    models = library_model(w), PlainNJODE(w.channels, w.hidden, w.width, w.depth, w.level)
    ours, plain = ((model, torch.optim.Adam(model.parameters())) for model in models)
    turns = []
    for _ in range(15 if w.steps <= 100 else 4):
        data = on_grid(w)
        turns.append((step_seconds(*plain, *data), step_seconds(*ours, as_batch(*data))))
    slow, fast = np.median(turns[1:], 0)
    share = useful_flops(models[0], as_batch(*data)) / alone / peak
    larger = (w._replace(series=10 * w.series), w._replace(steps=10 * w.steps))
    growth = [f"{library_seconds(grown, 3) / alone:.1f}x" for grown in larger]
    cells = [
        name,
        f"{slow * 1e3:.0f}",
        f"{fast * 1e3:.0f}",
        f"{slow / fast:.1f}x",
        f"{w.target}x",
        f"{share:.0%}",
    ]
    return [*cells, f"{memory:.2f}", *growth], slow / fast >= w.target


def main() -> None:
    names = sys.argv[1:] or list(WORKLOADS)
    if unknown := set(names) - set(WORKLOADS):
        sys.exit(f"Unknown workloads {sorted(unknown)}. Choose from {', '.join(WORKLOADS)}.")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        peak = pool.submit(peak_flops).result()
        rows, met = zip(*(pool.submit(measure, name, peak).result() for name in names), strict=True)
    header = ["Workload", "Plain (ms)", "Ours (ms)", "Ratio", "Target", "Share of peak", "Peak memory (GB)"]
    print(markdown([*header, "10x batch", "10x length"], list(rows)))
    print(f"{torch.get_num_threads()} threads; matrix-multiply peak {peak / 1e9:.0f} GFLOP/s")
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
