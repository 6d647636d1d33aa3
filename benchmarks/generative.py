"""The parameters of generated paths: python -m benchmarks.generative [CONFIG ...]

5,000 paths are drawn from the process's start, at the step of the training grid and at a fifth of it. The parameters
are their maximum-likelihood estimates. Exits 1 if one is more than 5 % from the truth.
"""

import argparse
import sys

import numpy as np
import pandas as pd

from benchmarks.run import markdown
from benchmarks.training import quiet_fit
from lightning_njode import sample


def black_scholes(paths: np.ndarray, step: float) -> dict[str, float]:
    returns = np.diff(np.log(paths), axis=0)
    variance = returns.var() / step
    return {"drift": returns.mean() / step + variance / 2, "volatility": variance**0.5}


def ornstein_uhlenbeck(paths: np.ndarray, step: float) -> dict[str, float]:
    before, after = paths[:-1].ravel(), paths[1:].ravel()
    slope, intercept = np.polyfit(before, after, 1)
    speed, noise = -np.log(slope) / step, (after - slope * before).var()
    volatility = (2 * speed * noise / (1 - slope**2)) ** 0.5
    return {"speed": speed, "level": intercept / (1 - slope), "volatility": volatility}


CONFIGS = {"black_scholes/generative": black_scholes, "ornstein_uhlenbeck/generative": ornstein_uhlenbeck}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(CONFIGS))
    rows, reached = [], True
    for config in parser.parse_args().configs:
        run = quiet_fit(config)
        data = run.model.trainer.datamodule
        process, grid = data.process, data.grid
        start, found = pd.DataFrame({"id": ["a"], "time": 0.0, "x0": process.start}), []
        for step in (grid[1], grid[1] / 5):
            paths = sample(run.model, start, horizon=grid[-1], step=step, count=5000)
            values = paths.pivot(index="time", columns="path", values="value").to_numpy(float)
            found.append(CONFIGS[config](values, step))
        for name in found[0]:
            true = getattr(process, name)
            rows.append([config, name, f"{true:g}", *(f"{own[name]:.3f}" for own in found)])
            reached &= all(abs(own[name] / true - 1) <= 0.05 for own in found)
    print(markdown(["Config", "Parameter", "True", "At the grid's step", "At a fifth of it"], rows))
    sys.exit(not reached)


if __name__ == "__main__":
    main()
