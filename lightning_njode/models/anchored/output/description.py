"""What the table's shape and the held-out errors chose, in plain words."""

from torch import Tensor

from lightning_njode.core import Schema, spoken_span

# In the order of the blend.
_COMPONENTS = ("the neural networks", "the ridge regression", "a Kalman filter", "a forest of trees")


def describe(blend: Tensor, schema: Schema, by_channel: bool = False) -> str:
    """`blend` is [D, components]."""
    weights = zip(blend.mean(0).round(decimals=2).tolist(), _COMPONENTS, strict=True)
    parts = [f"{weight:.2f} for {name}" for weight, name in sorted(weights, reverse=True) if weight]
    if not parts:
        return "No component helped on held-out rows, so the model falls back on simple forecasts."
    averaged = ", on average over the channels" if len(blend) > 1 else ""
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
