"""The images under File > Open Sample."""

from functools import partial
from typing import Any

import xarray as xr

from napari_blurkit import simulate
from napari_blurkit.plugin.to_layers import LayerData, image_layers


def tissue() -> list[LayerData]:
    """Make a stained section on an uneven slide."""
    return _sample("tissue")


def fluorescence() -> list[LayerData]:
    """Make two dim channels."""
    return _sample("fluorescence")


def confocal() -> list[LayerData]:
    """Make an optically sectioned volume of nuclei, filaments and puncta."""
    return _sample("confocal")


def time_lapse() -> list[LayerData]:
    """Make a series of confocal z-stacks that drifts."""
    return image_layers([simulate.confocal_time_lapse()], "time-lapse", "bk.simulate.confocal_time_lapse()")


def sheets() -> list[LayerData]:
    """Make a confocal stack of an epithelium, with a brighter sheet beyond it."""
    code = 'bk.simulate.focus_stack(specimen="sheets", slices=32).stack'
    return image_layers([simulate.focus_stack(specimen="sheets", slices=32).stack], "epithelium", code)


def widefield() -> list[LayerData]:
    """Make a hazy z-stack of a cell, which carries its optics."""
    return image_layers([simulate.widefield_stack()], "widefield", "bk.simulate.widefield_stack()")


def widefield_beads() -> list[LayerData]:
    """Make a z-stack of beads under the same microscope as that cell."""
    return image_layers([simulate.widefield_beads()], "widefield beads", "bk.simulate.widefield_beads()")


def layers() -> list[LayerData]:
    """Make a bright object far above a dark ground."""
    return _sample("layers")


def part() -> list[LayerData]:
    """Make a z-stack of a metal part with a step, a dimple and grooves."""
    return image_layers([simulate.machined_part().stack], "part", "bk.simulate.machined_part().stack")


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


def _recorded(simulator: str, system: str) -> list[LayerData]:
    """Make a blurred picture, on top of the images that were recorded with it."""
    recording = getattr(simulate, simulator)(system=system)
    code = f"bk.simulate.{simulator}(system={system!r})"
    layers = []
    for name, other in recording.given.items():
        if isinstance(other, xr.DataArray):
            layers += image_layers([other], f"{system} {name}", f"{code}.given[{name!r}]")
    layers += image_layers([recording.blurred], system, f"{code}.blurred")
    if "mask" in recording.given:
        placing = {key: layers[-1][1][key] for key in ("scale", "units")}
        layers.append((recording.given["mask"], placing | {"name": f"{system} mask", "opacity": 0.2}, "labels"))
    return layers


streak = partial(_recorded, "moving", "streak")
spin = partial(_recorded, "moving", "spin")
rolled = partial(_recorded, "moving", "shake")
pan = partial(_recorded, "moving", "video")
hybrid = partial(_recorded, "moving", "hybrid")
objects = partial(_recorded, "moving", "objects")
bracket = partial(_recorded, "moving", "bracket")
pair = partial(_recorded, "moving", "pair")
smear = partial(_recorded, "strobed", "object")
swept = partial(_recorded, "strobed", "sweep")
masked = partial(_recorded, "strobed", "compressive")
crops = partial(_recorded, "strobed", "crops")


def _sample(specimen: Any) -> list[LayerData]:
    code = f"bk.simulate.focus_stack(specimen={specimen!r}).stack"
    return image_layers([simulate.focus_stack(specimen=specimen).stack], specimen, code)
