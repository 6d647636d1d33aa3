"""DeepLOB (Zhang, Zohren and Roberts, 2019)."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, require, require_positive
from lightning_njode.models.base import Memory, Sweep, Timeline
from lightning_njode.models.baselines.last_value import LastValue
from lightning_njode.numerics import forward_fill

_ROWS = 100


def _convolution(inputs: int, outputs: int, rows: int, columns: int = 1) -> nn.Sequential:
    """It keeps the number of rows, and merges each group of `columns` into one."""
    return nn.Sequential(
        nn.ZeroPad2d((0, 0, rows // 2, (rows - 1) // 2)),
        nn.Conv2d(inputs, outputs, (rows, columns), (1, columns)),
        nn.LeakyReLU(0.01),
        nn.BatchNorm2d(outputs),
    )


class DeepLOB(LastValue):
    """Predicts `Batch.label` from the last 100 rows of an order book. Its forecast of the values is the last value.

    It reads the channels `ask_1`, `ask_1_volume`, `bid_1`, `bid_1_volume`, `ask_2` and so on. Convolutions merge price
    with volume, then the two sides, then the levels. An inception module and an LSTM follow.

    Args:
        classes: The number of labels.
        filters: In each of the first convolutions. Each inception branch has twice as many.
        hidden_size: The size of the LSTM's state.
        dropout: The dropout rate before the LSTM.
        price_gain: If given, prices are measured from the last row, multiplied by this and passed through asinh.
    """

    def __init__(
        self,
        *,
        classes: int = 3,
        filters: int = 16,
        hidden_size: int = 64,
        dropout: float = 0.2,
        price_gain: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(classes=classes, filters=filters, hidden_size=hidden_size, price_gain=price_gain)
        require(0 <= dropout < 1, f"dropout must be at least 0 and below 1; got {dropout}.")
        self.log_variances.requires_grad_(False)
        self.classes, self.filters, self.hidden_size, self.dropout = classes, filters, hidden_size, dropout
        self.price_gain = price_gain

    def build(self, schema: Schema) -> None:
        names, narrow, wide = schema.names["channels"], self.filters, 2 * self.filters
        levels = sum(f"ask_{level + 1}_volume" in names for level in range(len(names)))
        book = [
            f"{side}_{i + 1}{kind}"
            for i in range(levels)
            for side in ("ask", "bid")
            for kind in ("", "_volume")
        ]
        require(
            levels and set(book) <= set(names),
            "DeepLOB needs the channels ask_1, ask_1_volume, bid_1, bid_1_volume and so on. For an order book, set "
            "--data.volumes true.",
        )
        self.columns = [names.index(name) for name in book]
        self.merges = nn.Sequential()
        for inputs, columns in ((1, 2), (narrow, 2), (narrow, levels)):
            self.merges += _convolution(inputs, narrow, 1, columns)
            self.merges += _convolution(narrow, narrow, 4) + _convolution(narrow, narrow, 4)
        branches = [_convolution(narrow, wide, 1) + _convolution(wide, wide, rows) for rows in (3, 5)]
        pooled = nn.Sequential(nn.MaxPool2d((3, 1), 1, (1, 0))) + _convolution(narrow, wide, 1)
        self.inception = nn.ModuleList([*branches, pooled])
        self.lstm = nn.LSTM(3 * wide, self.hidden_size, batch_first=True)
        self.head = nn.Linear(self.hidden_size, self.classes)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        return replace(super().sweep(timeline, memory), variance=None)

    def classify(self, batch: Batch) -> Tensor:
        """The logits, [B, classes]. A shorter series is made up with its first row, and a gap with the value before."""
        events = self.timeline(batch.history()).events
        values, mask = events.padded(events.values), events.padded(events.mask)
        rows = events.slots.sum(1, keepdim=True) + torch.arange(-_ROWS, 0, device=values.device)
        book = forward_fill(values, mask, values[:, 0]).take_along_dim(rows.clamp(min=0)[..., None], 1)
        prices, volumes = book[..., self.columns].unflatten(-1, (-1, 2)).unbind(-1)
        if self.price_gain:
            prices = (self.price_gain * (prices - prices[:, -1:])).asinh()
        merged = self.merges(torch.stack([prices, volumes], -1).flatten(2)[:, None])
        features = torch.cat([branch(merged) for branch in self.inception], 1)[..., 0].mT
        return self.head(self.lstm(nn.functional.dropout(features, self.dropout, self.training))[0][:, -1])

    def loss(self, batch: Batch) -> Tensor:
        require(batch.label is not None, "DeepLOB needs data with labels, such as an order book's.")
        assert batch.label is not None
        return nn.functional.cross_entropy(self.classify(batch), batch.label)

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        outputs = super().validation_step(batch, batch_idx, dataloader_idx)
        return outputs and outputs | {"logits": self.classify(batch)}
