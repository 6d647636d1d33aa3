"""Classes and events: python -m benchmarks.outcomes {mortality,survival,hazard,shapes,life}

Each task prints the default's scores beside a constant's, and exits 1 if it misses its target.
"""

import argparse
import logging
import sys
from pathlib import Path

from benchmarks.outcomes import hazard, mortality, shapes, survival


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("mortality", "survival", "hazard", "shapes", "life"))
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data"), help="the folder of the data sets"
    )
    parser.add_argument("--splits", type=int, nargs="+", default=range(1, 6), help="of mortality, from 1")
    parser.add_argument(
        "--trees", action="store_true", help="for mortality, boosted trees in place of the model"
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.task == "mortality":
        met = mortality.run(
            options.data, options.splits, mortality.trees if options.trees else mortality.model
        )
    elif options.task == "hazard":
        met = hazard.run()
    else:
        met = {"survival": survival.run, "shapes": shapes.classes, "life": shapes.life}[options.task](
            options.data
        )
    sys.exit(int(not met))


if __name__ == "__main__":
    main()
