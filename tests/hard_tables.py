"""Made-up tables on which a default can discard, invent or misread something."""

import numpy as np
import pandas as pd


def shops(events=True):
    """Three years of five shops' daily sales.

    With `events`, Black Friday sells eight times as much and Christmas Day nothing.
    """
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", "2025-12-31")
    factor = np.array([0.9, 0.85, 0.9, 1.0, 1.15, 1.35, 0.85])[days.day_of_week]
    if events:
        factor = factor * np.where(
            days.isin(pd.to_datetime(["2023-11-24", "2024-11-29", "2025-11-28"])),
            8,
            days.strftime("%m-%d") != "12-25",
        )
    return pd.concat(
        [
            pd.DataFrame(
                {
                    "shop": f"s{i}",
                    "date": days,
                    "sales": (100 * (i + 1) * factor * rng.normal(1, 0.05, len(days))).round(),
                }
            )
            for i in range(5)
        ],
        ignore_index=True,
    )


def receipts():
    """Ten receipts a day in each of three shops, which total about 105."""
    rng, days = np.random.default_rng(0), pd.date_range("2025-01-01", periods=60)
    return pd.DataFrame(
        [
            (shop, day + pd.Timedelta(hours=hour), round(10 + rng.random(), 2))
            for shop in "ABC"
            for day in days
            for hour in range(9, 19)
        ],
        columns=["shop", "time", "amount"],
    )


def common_noise():
    """Thirty shops at 100, which share each day's noise. Nothing can beat the mean, whose RMSE is 10.2."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=200)
    shared = rng.normal(0, 10, 200)
    return pd.concat(
        [
            pd.DataFrame({"shop": f"s{i}", "date": days, "sales": 100 + shared + rng.normal(0, 2, 200)})
            for i in range(30)
        ],
        ignore_index=True,
    )


def oscillators(count=2000, seed=0):
    """Noisy, damped oscillators, each seen at random times within the same eight days.

    `day` and `date` are the same time.
    """
    rng, x, parts = np.random.default_rng(seed), np.random.default_rng(seed + 1).normal(size=(count, 2)), []
    step = np.exp(-0.03) * np.array([[np.cos(0.13), np.sin(0.13)], [-np.sin(0.13), np.cos(0.13)]])
    for k in range(80):
        seen = np.where((rng.random(x.shape) < 0.15) | (k == 0), x + rng.normal(0, 0.2, x.shape), np.nan)
        parts.append(
            pd.DataFrame(seen, columns=["a", "b"])
            .dropna(how="all")
            .assign(day=k / 10)
            .reset_index(names="id")
        )
        x = x @ step + rng.normal(0, 0.16, x.shape)
    table = pd.concat(parts).sort_values(["id", "day"], ignore_index=True)
    return table.assign(date=pd.Timestamp("2024-03-01") + pd.to_timedelta((table.day * 1440).round(), "min"))


def departments():
    """Two years of weekly sales in the thousands, with returns now and then.

    Department 60 is new, and has sold 4 and 9.
    """
    rng, weeks = np.random.default_rng(0), pd.date_range("2023-01-06", periods=104, freq="7D")
    season = 1 + 0.3 * np.sin(2 * np.pi * np.arange(104) / 52) + 0.3 * (weeks.day < 8)
    parts = [
        pd.DataFrame(
            {
                "department": i,
                "week": weeks,
                "sales": size * season * rng.normal(1, 0.08, 104) + rng.normal(0, 150, 104),
            }
        )
        for i, size in enumerate(np.geomspace(200, 50_000, 60))
    ]
    return pd.concat(
        [*parts, pd.DataFrame({"department": 60, "week": weeks[-2:], "sales": [4.0, 9.0]})], ignore_index=True
    )


def cohort(n=300, seed=0, codes=(0, 1)):
    """Visits every 30 days. The daily hazard is 0.001 * exp(marker's level). codes: (censored, dead)."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        level = rng.normal()
        death, leave = rng.exponential(1000 / np.exp(level)), rng.uniform(60, 500)
        end = round(min(death, leave), 1) + 0.1
        for day in np.arange(0, end, 30):
            rows.append(
                (
                    i,
                    day,
                    round(level + 0.2 * rng.normal(), 2),
                    codes[int(death < leave)],
                    round(end, 1),
                    level,
                )
            )
    return pd.DataFrame(rows, columns=["id", "day", "marker", "status", "end", "level"])


def churn(n=600, seed=0):
    """A row for each customer and month, for 12 months. After each month, a customer stays for another with chance
    0.9, whatever the usage. `last_month` is the month of the last row, and `churned` is 1 if the customer then left."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        last = rng.geometric(0.1)
        for month in range(1, min(last, 12) + 1):
            rows.append((i, month, round(rng.normal(20, 4), 1), int(last <= 12), min(last, 12)))
    return pd.DataFrame(rows, columns=["id", "month", "usage", "churned", "last_month"])


def late_entry(n=600, seed=0):
    """Time is age.

    People enter at 50 to 85 and are followed for 8 years. The hazard is 0.02 * exp(0.1 * (age - 65)).
    """
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        entry = round(rng.uniform(50, 85), 1)
        wait = 10 * np.log1p(rng.exponential() / (0.2 * np.exp(0.1 * (entry - 65))))
        for year in np.arange(0, min(wait, 8)):
            rows.append(
                (
                    i,
                    entry + year,
                    round(rng.normal(130, 10)),
                    int(wait < 8),
                    round(entry + min(wait, 8) + 0.001, 3),
                )
            )
    return pd.DataFrame(rows, columns=["id", "age", "pressure", "died", "exit_age"])


def gauges(days=600, seed=0):
    """Daily, without gaps. b is 10 + 2 a, with noise of 0.3."""
    rng, a = np.random.default_rng(seed), np.zeros(days)
    for t in range(1, days):
        a[t] = 0.9 * a[t - 1] + rng.normal()
    return pd.DataFrame(
        {
            "date": pd.date_range("2022-01-01", periods=days),
            "a": (20 + a).round(2),
            "b": (50 + 2 * a + rng.normal(0, 0.3, days)).round(2),
        }
    )


def registry(n=300, seed=0):
    """As REDCap exports repeated forms: a row without a time holds each person's facts, and later rows the visits.
    The daily hazard is 0.004 for smokers and 0.0005 for the others. The marker is noise."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        smoker = rng.random() < 0.5
        death = rng.exponential(250 if smoker else 2000)
        end, died = round(min(death, 365), 1) + 0.1, int(death < 365)
        rows.append((i, None, "yes" if smoker else "no", None, None, None))
        rows += [
            (i, day, None, round(rng.normal(5, 1), 1), died, round(end, 1)) for day in np.arange(0, end, 60)
        ]
    return pd.DataFrame(rows, columns=["id", "day", "smoker", "marker", "died", "end"]).astype(
        {"day": float, "died": "Int64"}
    )


def calms(days=20, seed=2, usual=8):
    """Each quarter of an hour's lowest wind speed, which is truly 0 or nearly 0 in lulls. No cell is wrong."""
    rng, n = np.random.default_rng(seed), days * 96
    level = np.zeros(n)
    for t in range(1, n):
        level[t] = 0.98 * level[t - 1] + 0.2 * rng.normal()
    return pd.DataFrame(
        {
            "time": pd.date_range("2024-04-01", periods=n, freq="15min"),
            "wind_min": np.maximum(0, usual + 3 * level + rng.normal(0, 2, n)).round(2),
        }
    )
