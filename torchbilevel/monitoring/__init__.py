"""Watching a run: its history, TensorBoard and plots."""

from torchbilevel.monitoring.history import History
from torchbilevel.monitoring.monitor import Monitor
from torchbilevel.monitoring.plots import phase_plane

__all__ = ["History", "Monitor", "phase_plane"]
