"""Time NESDE's loss and gradient with the kernel and in torch: python -m benchmarks.nesde_speed"""

import time

import torch

from benchmarks.run import markdown
from benchmarks.speed import peak_flops
from lightning_njode import NESDE, Batch

# Series, rows, channels, the share of them in a row, and the state's size.
SIZES = {"one drug": (16, 30, 1, 1.0, 3), "table": (64, 100, 5, 0.4, 7), "physionet": (12, 75, 41, 0.14, 41)}


def milliseconds(model: NESDE, batch: Batch, repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        model.loss(batch).backward()
        seconds.append(time.perf_counter() - start)
    return 1e3 * min(seconds)


def useful_flops(batch: Batch, size: int) -> float:
    """A row with k channels needs two products of k S^2 multiply-adds and a step of 5 S^2, and twice that backward."""
    return float((2 * 3 * size**2 * (2 * batch.mask.sum(-1) + 5)).sum())


def main() -> None:
    peak, rows = peak_flops() / 2, []  # a vector holds half as many doubles
    for name, (series, length, channels, share, size) in SIZES.items():
        torch.manual_seed(0)
        mask = torch.rand(series, length, channels) < share
        mask[..., 0] |= ~mask.any(-1)
        times = (0.2 * torch.rand(series, length, dtype=torch.float64)).cumsum(1)
        batch = Batch(times, torch.randn(mask.shape), mask)
        slow, fast = (
            milliseconds(
                NESDE(input_size=channels, state_size=size, complex_pairs=1, fast=on), batch, repeats
            )
            for on, repeats in ((False, 3), (True, 30))
        )
        rows.append(
            [name, f"{slow:.0f}", f"{fast:.1f}", f"{1e3 * useful_flops(batch, size) / fast / peak:.1%}"]
        )
    print(markdown(["Workload", "Torch (ms)", "Kernel (ms)", "Share of peak"], rows))
    print(f"{torch.get_num_threads()} threads; float64 peak {peak / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    main()
