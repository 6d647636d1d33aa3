"""A head of your own on a model's hidden states: python -m examples.own_head

It reads each path's volatility off PD-NJ-ODE's last state, and the two are trained together.
"""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_njode import PDNJODE, Batch
from lightning_njode.models import Inputs


class Volatility(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        inputs = Inputs(jump_times=True, averages=(2,))  # each gap, and each value's step from the last few
        self.backbone = PDNJODE(
            input_size=1, hidden_size=16, width=32, step_size=0.5, signature_level=1, inputs=inputs
        )
        self.head = nn.Linear(16, 1)

    def forward(self, times: Tensor, values: Tensor) -> Tensor:
        states = self.backbone.encode(Batch(times, values, ~values.isnan()))  # [series, rows, 16]
        return self.head(states[:, -1])[:, 0]

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        times, values, volatility = batch
        return nn.functional.mse_loss(self(times, values), volatility)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.005)


def brownian_paths(count: int, rows: int = 12) -> tuple[Tensor, Tensor, Tensor]:
    """Irregular times, values, and each path's volatility."""
    gaps, volatility = 0.05 + 0.1 * torch.rand(count, rows), 0.2 + 2 * torch.rand(count)
    values = (volatility[:, None] * gaps.sqrt() * torch.randn(count, rows)).cumsum(1)
    return gaps.double().cumsum(1), values[..., None], volatility


def main() -> float:
    """Returns the MSE on new paths, as a share of a constant's."""
    torch.manual_seed(0)
    model, loader = Volatility(), DataLoader(TensorDataset(*brownian_paths(2000)), 100, shuffle=True)
    trainer = lightning.Trainer(max_epochs=15, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(model, loader)
    times, values, volatility = brownian_paths(1000)
    with torch.no_grad():
        return float(nn.functional.mse_loss(model(times, values), volatility) / volatility.var())


if __name__ == "__main__":
    print(f"The head's MSE is {main():.2f} of a constant's.")
