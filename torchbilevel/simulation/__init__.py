"""Phantoms with exact line integrals, random scenes, noise, and datasets of simulated scans."""

from torchbilevel.simulation.ellipses import Phantom
from torchbilevel.simulation.ellipsoids import Ellipsoids
from torchbilevel.simulation.scans import SimulatedScans, add_noise
from torchbilevel.simulation.scenes import random_scene

__all__ = ["Ellipsoids", "Phantom", "SimulatedScans", "add_noise", "random_scene"]
