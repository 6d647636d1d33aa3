"""What the table's shape and the held-out errors chose, in plain words."""

from torch import Tensor

from lightning_njode.core import Schema, spoken_span


def describe(by_title: dict[str, Tensor], schema: Schema, by_channel: bool = False) -> str:
    """From each component's weights [D]."""
    weights = [(round(float(own.mean()), 2), title) for title, own in by_title.items()]
    parts = [f"{weight:.2f} for {name}" for weight, name in sorted(weights, reverse=True) if weight]
    if not parts:
        return "No component helped on held-out rows, so the model falls back on simple forecasts."
    averaged = ", on average over the channels" if len(schema.channels) > 1 else ""
    sentence = f"Held-out errors chose a weight of {_listed(parts)}{averaged}."
    if by_channel:
        sentence += " As the table is large and has many channels, the networks have a head for each."
    if periods := [spoken_span(season.period, schema.dates) for season in schema.seasons]:
        sentence += f" The model looks for patterns that repeat every {_listed(periods)}."
    if schema.special_days is not None:
        sentence += f" These days stand out in every year: {_listed(list(schema.special_days.effects))}."
    return sentence


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
