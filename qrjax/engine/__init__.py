"""The loop as pure JAX, for your own `jit` and `vmap`."""

from qrjax.engine.path import Path, path_key, simulate_path
from qrjax.engine.record import EveryEvent, Recording, TimeGrid

__all__ = ["EveryEvent", "Path", "Recording", "TimeGrid", "path_key", "simulate_path"]
