"""What the report says, from a backtest, a forecast and their explanations."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import CHANCE_OVERLAP, recognised, require, require_apart, spoken_span, write_text
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.alarms import anomalies
from lightning_njode.inference.backtesting import backtest, measured_times
from lightning_njode.inference.charts import charted
from lightning_njode.inference.explaining.drawing import plot_parts
from lightning_njode.inference.explaining.parts import explain
from lightning_njode.inference.forecasting import draw, forecast
from lightning_njode.inference.reporting.page import Page, spoken
from lightning_njode.inference.requests import Request, in_batches, loaded, model_and_table
from lightning_njode.inference.summaries import plot_summary
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Format, RecordReader

_CHECKED_SHARE = 0.2  # of the table's times
_ORIGINS, _ORIGINS_IF_SLOW = 20, 4  # in a series
_LEVEL, _LEAST_COVERAGE = 0.9, 0.75
_NAIVE = {"last_value": "repeating the last value", "seasonal_naive": "repeating the last cycle"}
_HEADERS = {"mean": "forecast", "lower": "low", "upper": "high", "observed": "actual"}


def report(
    model: Forecaster | str | Path,
    table: Any,
    out: str | Path = "report.html",
    *,
    queries: Any = None,
    start: Any = None,
    format: Format | None = None,
) -> Path:
    """Write one HTML file: how good the forecasts are, what they say and why, and what looks wrong in the table.

    The model is checked on the table's latest rows. If it has learnt from those, a copy is trained without them.

    Args:
        model: A model or a checkpoint, trained with a horizon.
        table: A table with the columns of the training table, as a file or in memory.
        out: The file to write.
        queries: What to forecast, with any known columns. By default the trained horizon, at the table's step.
        start: Where the check begins. By default it takes the last fifth of the table's times.
        format: How the files are spelt, where it cannot be detected and differs from the training table.

    Returns:
        The file's path.
    """
    require(
        Path(out).suffix.lower() in (".html", ".htm"), f"{out}: a report is a page. End its name in .html."
    )
    require_apart("out", out, table, queries)
    model = loaded(model)
    require(
        model.schema.outcome is None and model.schema.horizon,
        "A report is for a forecaster that was trained with a horizon. Train table/auto.",
    )
    read = model_and_table(model, table, format, "table")[1].with_totals()
    times = measured_times(read.series)
    first = times[int((1 - _CHECKED_SHARE) * (len(times) - 1))]
    first = first if start is None else RecordReader(model.schema, read.clock).time(start)
    start, seen = read.clock.to_stamps(np.array([first]))[0], _has_seen(model, read, first)
    origins = _ORIGINS_IF_SLOW if model._slow else _ORIGINS
    checks = backtest(model, table, start=start, origins=origins, refits=int(seen), format=format)

    page, names = Page(f"Forecasts of {', '.join(read.layout.amounts)}"), read.layout.id_column
    ends = map(spoken, read.clock.to_stamps(times[[0, -1]]))
    page.text(f"{len(read.series):,} series, with values from {' to '.join(ends)}.", "note")
    page.heading("Can the forecasts be trusted?")
    for variable, rows in checks.groupby("variable", sort=False):
        page.text(*_verdict(str(variable), rows))
    page.text(
        f"To check, {'a copy of the model was trained on the earlier rows. It' if seen else 'the model'} forecast the "
        f"values after {spoken(start)}, up to {spoken_span(model.schema.horizon or 0, model.schema.dates)} ahead, each "
        "from what was known before.",
        "note",
    )
    _add_forecasts(page, model, table, queries, format)
    page.heading("How does the error grow further ahead?")
    page.picture(plot_summary(checks.summary(), _LEVEL), "Errors and coverage by horizon")
    if len(read.series) > 1:
        page.heading("Which series are forecast worst?")
        page.text(
            "A ratio above 1 means that a naive forecast, such as the last value, would have done better."
        )
        worst = checks.summary("series")
        headers = {
            "relative_rmse": "ratio",
            "mae": "typical error",
            "bias": "too high by",
            "coverage": "share in range",
        }
        page.table(
            pd.DataFrame(
                worst.iloc[:, : len(names) + 1].join(
                    worst[list(headers)].rename(columns=headers), rsuffix=" "
                )
            ),
            10,
        )
    _add_doubts(page, model, table, read, start, format)
    write_text(out, page.html())
    return Path(out)


def _has_seen(model: Forecaster, read: Prepared, first: float) -> bool:
    batches = (read.series[chosen] for chosen in in_batches(read.series.history.lengths, 64))
    known, sampled = np.sum([recognised(model.schema.learnt_from, b, b.times > first) for b in batches], 0)
    return bool(known > CHANCE_OVERLAP * sampled)


def _verdict(variable: str, rows: pd.DataFrame) -> tuple[str, str]:
    """The sentences, and their style."""
    errors = {
        name: (rows[name] - rows["observed"]).abs().mean() for name in ("mean", *_NAIVE) if name in rows
    }
    own, size = errors.pop("mean"), rows["observed"].abs().mean()
    rival = min(errors, key=errors.__getitem__)
    text = f"Forecasts of {variable} were off by {spoken(float(own))} on average"
    text += (
        f", or {100 * own / size:.1f} % of the usual value." if size and rows["observed"].min() >= 0 else "."
    )
    good = own < errors[rival]
    if good:
        text += f" That is {100 * (1 - own / errors[rival]):.0f} % less than {_NAIVE[rival]} would have been."
    else:
        text += f" That is no better than {_NAIVE[rival]}, which was off by {spoken(float(errors[rival]))}."
    if rows["lower"].notna().any():
        held = rows["observed"].between(rows["lower"], rows["upper"]).mean()
        good &= held >= _LEAST_COVERAGE
        text += (
            f" The range from low to high is meant to hold 90 % of the values, and held {100 * held:.0f} %."
        )
    return text, "good" if good else "poor"


def _add_forecasts(page: Page, model: Forecaster, table: Any, queries: Any, format: Format | None) -> None:
    page.heading("What is forecast?")
    request = Request.read(model, table, queries, None, None, format)
    with model.evaluating():
        page.picture(draw(request, _LEVEL), "The recent past and the forecast of the first series")
    if unknown := request.unplanned():
        columns = ", ".join(request.table.layout.known_columns)
        page.text(
            f"{unknown:,} of the times have no planned value of {columns}, and get the usual one.", "note"
        )
    rows = forecast(model, table, queries, format=format).drop(columns="std")
    page.table(rows.rename(columns=_HEADERS), 14)

    page.heading("What drives the forecasts?")
    parts = explain(model, table, queries, format=format)
    page.text("Each forecast is a level, plus what the seasons and your plans add to it or take from it.")
    page.picture(plot_parts(parts), "The parts of the first series' forecasts")
    others = parts[parts["part"] != "level"]
    if len(others):
        sizes = (
            others["contribution"].abs().groupby([others["variable"], others["part"]]).agg(["mean", "max"])
        )
        sizes = sizes.sort_values("mean", ascending=False).set_axis(
            ["usual effect", "largest effect"], axis=1
        )
        page.table(sizes.reset_index(), 12)


def _add_doubts(
    page: Page, model: Forecaster, table: Any, read: Prepared, start: Any, format: Format | None
) -> None:
    if model._quick() is not None and charted(model) is not None:
        page.heading("Has anything unusual happened?")
        rows = anomalies(model, table, start, format=format)
        alarms = rows[rows["alarm"]].sort_values("score", ascending=False)
        page.text(
            f"Alarms since {spoken(start)}: {len(alarms):,}. Each marks the start of a spike, a drop or a drift."
        )
        if len(alarms):
            keys = list(rows)[: list(rows).index("mean")]
            page.table(alarms[[*keys, "observed", "mean", "lower", "upper"]].rename(columns=_HEADERS), 20)
    page.heading("Which values look wrong?")
    if not read.findings:
        page.text("None.")
        return
    page.text("A code counts as missing. A doubted value stays in your data, but no forecast builds on it.")
    page.table(read.outliers().rename(columns={"treated_as": "treated as"}), 50)
