"""PD-NJ-ODE with a classifier head. It is also the worked example of extending a bundled model."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, require, require_positive
from lightning_njode.models.base import MLP, Timeline
from lightning_njode.models.njode.cell import Outputs
from lightning_njode.models.njode.features import Known
from lightning_njode.models.njode.model import PDNJODE

_SMALL_TREND = 0.02  # in scaled units; larger trends count by their logarithm


class PDNJODEClassifier(PDNJODE):
    """Predicts `Batch.label` from the state after the last observation, and is trained jointly.

    Args:
        classes: The number of labels.
        head_width: Units in each hidden layer of the head.
        head_depth: Its hidden layers.
        trend_windows: For each n here, the head also sees the first channel's last value minus its mean over
            the last n observations. The paper's head sees the hidden state alone.
        label_weight: The weight of the cross-entropy beside the forecasting loss.
        backbone: A checkpoint. Training then takes everything but the head from it, and freezes that.
    """

    def __init__(
        self,
        *,
        classes: int = 3,
        head_width: int = 50,
        head_depth: int = 1,
        trend_windows: tuple[int, ...] = (),
        label_weight: float = 1.0,
        backbone: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(trend_windows=min(trend_windows, default=None))
        self.trend_windows = trend_windows
        self.head_layout, self.label_weight, self.backbone = (
            (classes, head_width, head_depth),
            label_weight,
            backbone,
        )

    def build(self, schema: Schema) -> None:
        super().build(schema)
        seen = self.cell.wiring.hidden_size + len(self.trend_windows)
        self.head = MLP(seen, *self.head_layout, self.activation, self.dropout, gain=0.1)

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.backbone is not None:
            trained = PDNJODE.load_from_checkpoint(self.backbone)
            self.bind(trained.schema)
            shapes = [[p.shape for p in model.cell.parameters()] for model in (self, trained)]
            require(
                shapes[0] == shapes[1],
                f"{self.backbone} has other network sizes. Use the config that trained it.",
            )
            self.cell.load_state_dict(trained.cell.state_dict())
            self.cell.requires_grad_(False).eval()
        super().setup(stage)

    def classify(self, batch: Batch) -> Tensor:
        """The logits, [B, classes]."""
        timeline = self.timeline(batch.history())
        return self._logits(timeline, *self.run(timeline))

    def loss(self, batch: Batch) -> Tensor:
        require(
            batch.label is not None, "PDNJODEClassifier needs data with labels. Use PDNJODE for this data."
        )
        assert batch.label is not None
        timeline = self.training_timeline(batch)
        outputs, known = self.run(timeline)
        entropy = nn.functional.cross_entropy(self._logits(timeline, outputs, known), batch.label)
        return self.loss_from(timeline, outputs) + self.label_weight * entropy

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        outputs = super().validation_step(batch, batch_idx, dataloader_idx)
        return outputs and outputs | {"logits": self.classify(batch)}

    def _logits(self, timeline: Timeline, outputs: Outputs, known: Known) -> Tensor:
        events, seen = timeline.events, [outputs.final.moving]
        path, counts = events.padded(known.last[:, 0]), events.slots.sum(1, keepdim=True)
        from_end = counts - torch.arange(path.shape[1], device=path.device)  # 1 at the last event
        last = (path * (from_end == 1)).sum(1, keepdim=True)
        for window in self.trend_windows:
            recent = (from_end > 0) & (from_end <= window)
            trend = ((last - path) * recent).sum(1, keepdim=True) / counts.clamp(1, window)
            seen.append((trend / _SMALL_TREND).asinh())
        return self.head(torch.cat(seen, -1))
