"""The images under File > Open Sample."""

from typing import Any

from napari_blurkit import simulate
from napari_blurkit.plugin.to_layers import LayerData, image_layers


def tissue() -> list[LayerData]:
    """Make a stained section on an uneven slide."""
    return _sample("tissue")


def fluorescence() -> list[LayerData]:
    """Make two dim channels."""
    return _sample("fluorescence")


def layers() -> list[LayerData]:
    """Make a bright object far above a dark ground."""
    return _sample("layers")


def uneven() -> list[LayerData]:
    """Make one picture that is only partly in focus."""
    return image_layers([simulate.defocused().blurred], "uneven", "bk.simulate.defocused().blurred")


def chart() -> list[LayerData]:
    """Make slanted squares, for measuring edges."""
    return image_layers([simulate.chart()], "chart", "bk.simulate.chart()")


def beads() -> list[LayerData]:
    """Make a z-stack of beads."""
    return image_layers([simulate.beads()], "beads", "bk.simulate.beads()")


def shaken() -> list[LayerData]:
    """Make a photograph taken with a shaking hand."""
    return image_layers([simulate.shaken().blurred], "shaken", "bk.simulate.shaken().blurred")


def turbulent() -> list[LayerData]:
    """Make a video shot through hot air."""
    return image_layers([simulate.turbulent().frames], "turbulent", "bk.simulate.turbulent().frames")


def _sample(specimen: Any) -> list[LayerData]:
    code = f"bk.simulate.focus_stack(specimen={specimen!r}).stack"
    return image_layers([simulate.focus_stack(specimen=specimen).stack], specimen, code)
