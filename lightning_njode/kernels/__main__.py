"""What the helper process does: compile kernels in the order in which a fit needs them, and print their names."""

import os

from lightning_njode.kernels import calibration, trees
from lightning_njode.kernels.feedforward.launch import launch as networks
from lightning_njode.kernels.preparation.launch import launch as preparation

# With each, whether even a small table runs it on several threads.
KERNELS = (
    (preparation, False),
    (trees.launch_growth, True),
    (trees.launch_walk, False),
    (networks, True),
    (calibration.launch, False),
)

if __name__ == "__main__":
    if hasattr(os, "nice"):  # torch's threads wait for each other, so a busy core slows the fit threefold
        os.nice(19)
    for launcher, parallel in KERNELS:
        launcher.compile()
        if parallel:
            launcher.compile_parallel()
        print(launcher.kernel.__name__, flush=True)
