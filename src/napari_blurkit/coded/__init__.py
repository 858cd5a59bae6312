"""Coded and swept exposures: design one, decode its image, and know when it pays."""

import lazy_loader

# Lazy, so that the catalogue and the simulators can use `codes.py` without importing every solver.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
