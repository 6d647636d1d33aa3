"""The test scores of a model of classes or events, in plain words."""

import logging

from lightning_njode.core import Schema, spoken_span

log = logging.getLogger(__name__)

_CLEARLY_WORSE = 1.05  # times the regression's Brier score


def report_outcome_verdict(results: dict[str, float], schema: Schema, horizon: float | None) -> None:
    """Print how the model compares with the base rate and a regression on last values, and warn if it loses."""
    ours, simple, constant = (results[f"test/{name}brier"] for name in ("", "last_value_", "base_rate_"))
    events = schema.outcome is not None and schema.outcome.events
    task = (
        f"For events within {spoken_span(horizon or 0, schema.dates)}"
        if events
        else "At the series' last rows"
    )
    ranking = ""
    if "test/auroc" in results:
        own, theirs = results["test/auroc"], results["test/last_value_auroc"]
        ranking = f" Its AUROC is {own:.3f}, and the regression's {theirs:.3f}."
    right = ""
    if "test/accuracy" in results:
        own, theirs = (100 * results[f"test/{name}accuracy"] for name in ("", "base_rate_"))
        right = f" Its likeliest class is right for {own:.0f} % of the series, and the commonest for {theirs:.0f} %."
    print(
        f"\n{task}, the model's Brier score on the test set is {ours:.4f}, against {constant:.4f} for the base rate "
        f"and {simple:.4f} for a regression on last values. Lower is better.{ranking}{right}",
        flush=True,
    )
    if not ranking:
        log.warning(
            "The test set has too few outcomes to rank. Give more series, or raise data.test_fraction."
        )
    elif ours >= constant:
        log.warning(
            "The model is no better than the base rate. The columns may say little of the outcome, or the series are "
            "too few to show it."
        )
    elif ours > _CLEARLY_WORSE * simple:
        log.warning(
            "The model loses to the regression on last values. On a small test set that may be chance: try another "
            "data.seed."
        )
