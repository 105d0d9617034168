"""Phantoms with exact line integrals, noise, and datasets of simulated scans."""

from torchbilevel.simulation.ellipses import Phantom
from torchbilevel.simulation.ellipsoids import Ellipsoids
from torchbilevel.simulation.scans import SimulatedScans, add_noise

__all__ = ["Ellipsoids", "Phantom", "SimulatedScans", "add_noise"]
