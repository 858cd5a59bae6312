"""Measure and remove blur in microscope stacks and video.

Use it as ``import napari_blurkit as bk``. Each subpackage is imported when it is first touched.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
