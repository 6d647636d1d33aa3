"""Which tables' series the default model takes for comparable."""

import numpy as np
import pandas as pd
import pytest

from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredPDNJODE

SERIES = 40


def walks(rows, dates=True, staggered=True, sizes=1, steps=1):
    """Their sizes, and their steps at one size, range over these factors."""
    rng, (ids, ages) = np.random.default_rng(0), np.indices((SERIES, rows))
    size, step = (factor ** rng.uniform(size=(SERIES, 1)) for factor in (sizes, steps))
    y = size * (5000 + step * rng.normal(size=ids.shape).cumsum(1))
    times = (ages + staggered * rows * ids).ravel()
    if dates:
        times = pd.Timestamp("2020-01-01") + pd.to_timedelta(times, "D")
    return pd.DataFrame({"id": ids.ravel(), "t": times, "y": y.ravel()})


@pytest.mark.parametrize(
    ("options", "comparable"),
    [
        ({"rows": 20}, True),
        ({"rows": 20, "staggered": False}, False),
        ({"rows": 8, "staggered": False}, True),
        ({"rows": 20, "sizes": 10_000}, False),
        ({"rows": 20, "steps": 50}, False),
        ({"rows": 8, "steps": 50}, True),
        ({"rows": 8, "steps": 50, "dates": False}, True),
        ({"rows": 20, "steps": 50, "dates": False}, False),
    ],
    ids=str,
)
def test_a_shared_calendar_or_long_unlike_series_are_not_comparable(options, comparable):
    horizon = "3d" if options.get("dates", True) else 3
    data = TableDataModule(walks(**options), id_column="id", time_column="t", horizon=horizon, split="series")
    data.setup("fit")
    model = AnchoredPDNJODE().bind(data.schema)
    model.training_examples(data.splits)
    assert model.stack.preparation.comparable.item() == comparable
