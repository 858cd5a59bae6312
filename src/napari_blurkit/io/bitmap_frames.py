"""Listing the pictures in an animated PNG or WebP, or in a multi-picture JPEG (MPO), without decoding them."""

import os
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import accumulate
from pathlib import Path

from PIL import Image
from PIL.MpoImagePlugin import MpoImageFile

from napari_blurkit.io.png_chunks import png_chunks

_APNG_DELAY = struct.Struct(">20xHH2x")
"""The numerator and denominator, in seconds, within an fcTL chunk."""
_RIFF_HEADER_BYTES = 12
_WEBP_DURATION = slice(12, 15)
"""In milliseconds, within an ANMF chunk."""
_MPO_ENTRIES = 0xB002


@dataclass(frozen=True)
class Frames:
    """The pictures of one file."""

    numbers: list[int]
    """As Pillow counts them."""
    axis: str = "I"
    times: list[float] = field(default_factory=list)
    """When each is shown, in seconds, if the file says."""
    claimed_count: int = 0
    is_cut: bool = False


def list_frames(path: Path, image: Image.Image) -> Frames:
    """List the frames of an open image, which may be left at any of them."""
    claimed_count = getattr(image, "n_frames", 1)
    if claimed_count == 1:
        return Frames([0])
    if isinstance(image, MpoImageFile):
        return Frames(_full_pictures(image))
    if image.format == "WEBP":
        return Frames(list(range(claimed_count)), "T", _start_times(_webp_delays(path)))

    # A PNG may start with a picture for programs that cannot animate, which is no part of the animation.
    first = 1 if image.info.get("default_image") else 0
    claimed_count -= first
    delays, has_end = _apng_delays(path)
    delays = delays[:claimed_count]
    is_cut = not has_end or len(delays) < claimed_count
    numbers = list(range(first, first + len(delays))) or [0]
    return Frames(numbers, "T", _start_times(delays), claimed_count, is_cut)


def _full_pictures(image: MpoImageFile) -> list[int]:
    """Leave out the previews, depth maps and gain maps that cameras append to a photograph."""
    entries = image.mpinfo[_MPO_ENTRIES] if image.mpinfo else []
    layout = (image.size, image.mode)
    numbers = [0]
    for number, entry in enumerate(entries[1:], 1):
        if "Thumbnail" in entry["Attribute"]["MPType"]:
            continue
        # An editor may have kept the list, and dropped the pictures.
        with suppress(OSError, SyntaxError, ValueError):
            image.seek(number)
            if (image.size, image.mode) == layout:
                numbers.append(number)
    return numbers


def _apng_delays(path: Path) -> tuple[list[Fraction], bool]:
    """Return how long each frame that has pixels is shown, and whether the file has its last chunk."""
    delays: list[Fraction] = []
    control = b""
    for name, content in png_chunks(path):
        if name == b"IEND":
            return delays, True
        if name == b"fcTL":
            control = content
        elif name in (b"IDAT", b"fdAT") and control:
            numerator, denominator = _APNG_DELAY.unpack(control)
            delays.append(Fraction(numerator, denominator or 100))
            control = b""
    return delays, False


def _webp_delays(path: Path) -> list[Fraction]:
    delays = []
    with path.open("rb") as file:
        file.seek(_RIFF_HEADER_BYTES)
        while name := file.read(4):
            length = int.from_bytes(file.read(4), "little")
            content = file.read(min(length, _WEBP_DURATION.stop))
            if name == b"ANMF":
                delays.append(Fraction(int.from_bytes(content[_WEBP_DURATION], "little"), 1000))
            file.seek(length + length % 2 - len(content), os.SEEK_CUR)
    return delays


def _start_times(delays: list[Fraction]) -> list[float]:
    """Add the delays up. One of 0 means "as fast as possible", which is no calibration."""
    if not all(delays[:-1]):
        return []
    return [float(time) for time in accumulate(delays[:-1], initial=Fraction(0))]
