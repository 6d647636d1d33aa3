"""Filtering a path's parameters, beside the optimal filter: python -m benchmarks.filtering [CONFIG ...]

Each output's MSE is taken over the test paths and the whole grid. The constant is the training mean. Exits 1 if the
model's is more than 3 % above the optimal filter's.
"""

import argparse
import sys

import torch

from benchmarks.run import markdown
from benchmarks.training import quiet_fit

CONFIGS = {
    "uncertain_drift/pdnjode": ["drift"],
    "uncertain_black_scholes/pdnjode": ["drift", "volatility"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(CONFIGS))
    parser.add_argument("--split", default="test")
    options, rows, reached = parser.parse_args(), [], True
    for config in options.configs:
        run = quiet_fit(config)
        paths = run.model.trainer.datamodule.splits[options.split]
        batch = paths[range(len(paths))]
        with torch.no_grad():
            said = run.model.eval()(batch.history(), batch.truth.times).mean
        parameters, constant = batch.values[:, :1], run.model.schema.per_channel("mean", said)
        ours, optimal, trivial = (
            ((mean - parameters) ** 2).mean((0, 1)).tolist() for mean in (said, batch.truth.mean, constant)
        )
        for i, name in enumerate(CONFIGS[config], 1):
            errors = (f"{mse[i]:.5f}" for mse in (ours, optimal, trivial))
            rows.append(
                [
                    config,
                    name,
                    *errors,
                    f"{ours[i] / optimal[i]:.3f}",
                    f"{run.results['fit/cpu_seconds']:.0f}",
                ]
            )
            reached &= ours[i] <= 1.03 * optimal[i]
    print(
        markdown(
            ["Config", "Output", "MSE", "Optimal filter", "Constant", "MSE / optimal", "CPU seconds"], rows
        )
    )
    sys.exit(not reached)


if __name__ == "__main__":
    main()
