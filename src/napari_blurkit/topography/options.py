"""The options that the functions of height maps share."""

from typing import Annotated, Any

from napari_blurkit._core.options import Advanced, Given, Pixelwise, Range, Unset

MIN_CONFIDENCE = 0.5
"""More leaves out more of the sound heights. Less lets in heights that are mostly filled in."""

Regions = Annotated[Any, Given.SHAPES]
Labels = Annotated[Any, Given.LABELS, Pixelwise]
Confidence = Annotated[Any, Given.IMAGE, Pixelwise]
MinConfidence = Annotated[float, Range(0, 1), Advanced]
PixelSize = Annotated[float | None, Range(1e-6, 1e6), Unset("from the image")]
ZStep = Annotated[float | None, Range(1e-6, 1e6), Unset("from the image")]
