"""The options that the video functions share."""

from typing import Annotated, Any

from napari_blurkit._core.options import Advanced, Given, Range, Unset

LEAST_FRAMES = 4
"""For the functions that average frames. Those that only align them need fewer."""

First = Annotated[int, Range(0, 10_000_000)]
Last = Annotated[int | None, Range(0, 10_000_000), Unset("the end")]
Shapes = Annotated[Any, Given.SHAPES]
Channel = Annotated[int | str | None, Advanced, Unset("all together")]
Sigma = Annotated[float | None, Range(0, 20)]
