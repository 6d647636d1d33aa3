"""The public home of `DosingEnv`, which the package does not export because Gymnasium is optional."""

from lightning_njode.inference.simulator import DosingEnv

__all__ = ["DosingEnv"]
