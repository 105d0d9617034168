"""Reading scans as beamlines save them, and correcting them into line integrals."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
