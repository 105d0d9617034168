from . import monitoring as monitoring
from . import nn as nn
from . import optim as optim
from . import scans as scans
from . import simulation as simulation
from .calibration.center import find_center as find_center
from .geometry import ConeBeam as ConeBeam
from .geometry import FanBeam as FanBeam
from .geometry import ParallelBeam as ParallelBeam
from .learned.prior import LearnedPrior as LearnedPrior
from .objectives.constraints import Box as Box
from .objectives.constraints import NonNegative as NonNegative
from .objectives.data import L1 as L1
from .objectives.data import DataTerm as DataTerm
from .objectives.data import Huber as Huber
from .objectives.data import LeastSquares as LeastSquares
from .objectives.data import Poisson as Poisson
from .objectives.priors import Prior as Prior
from .objectives.total_variation import TotalVariation as TotalVariation
from .objectives.wavelet import WaveletL1 as WaveletL1
from .projectors.filtered import fbp as fbp
from .projectors.fourier import FourierProjector as FourierProjector
from .projectors.ray import RayProjector as RayProjector
from .reconstruction.function import reconstruct as reconstruct
from .reconstruction.result import Reconstruction as Reconstruction
from .solving.settings import Settings as Settings

__version__: str
