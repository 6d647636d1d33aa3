"""Train the rows of benchmarks/suites.yaml and write each suite's table.

    python -m benchmarks.run synthetic                  a whole suite
    python -m benchmarks.run synthetic/fbm --seeds 5    one row, over five seeds

Each run is `njode fit` on one thread. Finished runs in --out are kept, so a suite can be continued.
"""

import argparse
import json
import os
import shlex
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from lightning_njode.core.files import write_text

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Job:
    folder: Path
    arguments: list[str]
    seed: int

    def results_file(self) -> Path | None:
        return max(self.folder.glob("*/results.json"), default=None)

    def run(self) -> dict[str, float]:
        """The run's results, or none if it stopped. Its output is in `log.txt`."""
        if self.results_file() is None:
            seeds = [f"--seed_everything={self.seed}", f"--data.seed={self.seed}"]
            quiet = [f"--trainer.default_root_dir={self.folder}", "--trainer.enable_progress_bar=false"]
            command = [sys.executable, "-m", "lightning_njode", "fit", *self.arguments, *seeds, *quiet]
            one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            done = subprocess.run(
                command, env=one_thread, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            )
            write_text(self.folder / "log.txt", done.stdout)
            print(f"{self.folder}: {'failed; see log.txt there' if done.returncode else 'done'}", flush=True)
        finished = self.results_file()
        return json.loads(finished.read_text()) if finished else {}


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="where runs and tables go")
    parser.add_argument("--jobs", type=int, default=2, help="runs at the same time")


def run_all(jobs: list[Job], at_once: int) -> list[dict[str, float]]:
    with ThreadPoolExecutor(at_once) as pool:
        return list(pool.map(Job.run, jobs))


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def summary(values: list[float], median: bool) -> str:
    if len(values) < 2:
        return f"{values[0]:.4g}" if values else "-"
    if median:
        return f"{statistics.median(values):.4g} ({min(values):.3g} to {max(values):.3g})"
    return f"{statistics.mean(values):.4g} ± {statistics.stdev(values):.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", metavar="SUITE[/ROW]")
    parser.add_argument("--seeds", type=int, help="by default, as many as the row asks for")
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data"), help="the folder of real data sets"
    )
    add_shared_options(parser)
    options, suites = parser.parse_args(), yaml.safe_load((HERE / "suites.yaml").read_text())
    known = [f"{name}/{row}" for name, suite in suites.items() for row in suite["rows"]]
    if unknown := set(options.names) - {*suites, *known}:
        parser.error(
            f"{sorted(unknown)} not in suites.yaml. Choose from {', '.join(suites)}, or a row such as {known[0]}."
        )
    failed = False
    for name, suite in suites.items():
        rows = {
            key: row for key, row in suite["rows"].items() if {name, f"{name}/{key}"} & set(options.names)
        }
        jobs = {
            (key, seed): Job(
                options.out / name / key / f"seed{seed}", _arguments(row["fit"], options.data), seed
            )
            for key, row in rows.items()
            for seed in range(options.seeds or row.get("seeds", 1))
        }
        results = dict(zip(jobs, run_all(list(jobs.values()), options.jobs), strict=True))
        failed |= not all(results.values())
        if rows:
            table = _table(suite["scores"], rows, results)
            write_text(options.out / f"{name}.md", table)
            print(f"\n{table}")
    sys.exit(failed)


def _arguments(fit: str, data: Path) -> list[str]:
    return ["--config", *(word.replace("DATA", str(data)) for word in shlex.split(fit))]


def _table(scores: list[str], rows: dict[str, Any], results: dict[tuple[str, int], dict[str, float]]) -> str:
    lines = []
    for key, row in rows.items():
        runs = [result for (owner, _), result in results.items() if owner == key]
        cells = [summary([run[s] for run in runs if s in run], row.get("median", False)) for s in scores]
        seconds = round(statistics.median(run.get("fit/cpu_seconds", 0) for run in runs))
        lines.append([key, row.get("published", "-"), *cells, seconds, f"`{row['fit']}`"])
    return markdown(["Row", "Published", *scores, "CPU seconds", "`njode fit --config`"], lines)


if __name__ == "__main__":
    main()
