"""Draw how the evaluation metric falls with the training size and the width: python -m benchmarks.convergence"""

import argparse
from itertools import product

import numpy as np

from benchmarks.run import Job, add_shared_options, markdown, run_all
from lightning_njode.callbacks.drawing import new_figure, save_figure

BATCH, STEPS = 100, 1500  # every run takes the same number of steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="black_scholes/njode")
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 1600, 12_800])
    parser.add_argument("--widths", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--seeds", type=int, default=1)
    add_shared_options(parser)
    options, jobs = parser.parse_args(), []
    for size, width, seed in product(options.sizes, options.widths, range(options.seeds)):
        epochs = max(STEPS * BATCH // size, 1)
        arguments = [f"--config={options.config}", f"--data.train_size={size}", f"--model.width={width}"]
        arguments += [f"--data.batch_size={BATCH}", f"--trainer.max_epochs={epochs}"]
        arguments += [f"--trainer.check_val_every_n_epoch={epochs}", "--trainer.enable_checkpointing=false"]
        jobs.append(
            Job(options.out / "convergence" / options.config / f"{size}-{width}-{seed}", arguments, seed)
        )
    scores = [results.get("test/eval_metric", np.nan) for results in run_all(jobs, options.jobs)]
    grid = np.reshape(scores, (len(options.sizes), len(options.widths), -1))

    figure, (axes,) = new_figure(1, 2)
    panels = (
        ("training paths", options.sizes, "width", options.widths),
        ("width", options.widths, "paths", options.sizes),
    )
    for axis, curves, (x_name, x, name, values) in zip(
        axes, (grid.swapaxes(0, 1), grid), panels, strict=True
    ):
        for value, curve in zip(values, curves, strict=True):
            axis.loglog(x, curve.mean(1), "o-", label=f"{name} {value}")
            axis.fill_between(x, curve.min(1), curve.max(1), alpha=0.15)
        axis.set(xlabel=x_name, ylabel="evaluation metric")
        axis.set_xticks(x, [str(value) for value in x])
        axis.set_xticks([], minor=True)
        axis.legend(frameon=False)
    save_figure(figure, options.out / "convergence.png")
    rows = [
        [size, *(f"{score:.2g}" for score in row)]
        for size, row in zip(options.sizes, grid.mean(2), strict=True)
    ]
    print(markdown(["Paths", *(f"Width {width}" for width in options.widths)], rows))
    print(f"Plot: {options.out / 'convergence.png'}")


if __name__ == "__main__":
    main()
