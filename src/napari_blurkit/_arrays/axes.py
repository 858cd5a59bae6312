"""Which axis is which: from an array's own labels, from ``axes=``, or by a safe guess."""

import re
from collections.abc import Hashable, Sequence

from napari_blurkit._core.errors import InputError

_SPELLINGS = {
    "T": ("time", "times", "timepoint", "frame", "frames"),
    "Z": ("depth", "slice", "slices", "plane", "planes", "pln", "focus"),
    "C": ("ch", "channel", "channels"),
    "Y": ("row", "rows", "height"),
    "X": ("col", "cols", "column", "columns", "width"),
    "S": ("rgb", "rgba", "sample", "samples"),
    "I": ("page", "pages", "index"),
    "P": ("position", "positions"),
}
_LETTERS = {word: letter for letter, words in _SPELLINGS.items() for word in words}
_PLACEHOLDER = re.compile(r"(dim_|axis[ _])?-?\d+|", re.IGNORECASE)
_SPARE_LETTERS = "ABDEFGHJKLMNOQRUVW"


def letter_of(name: Hashable) -> str | None:
    """Return the letter that an axis name stands for, or None where it is a name of the user's own."""
    text = str(name).strip()
    return text.upper() if re.fullmatch("[A-Za-z]", text) else _LETTERS.get(text.lower())


def letters_of(names: Sequence[Hashable]) -> str | None:
    """Give one letter to each axis name. None means that the names are mere placeholders, such as ``dim_0``."""
    if all(_PLACEHOLDER.fullmatch(str(name)) for name in names):
        return None
    known = [letter_of(name) for name in names]
    spare = (letter for letter in _SPARE_LETTERS if letter not in known)
    return "".join(letter or next(spare) for letter in known)


def guess_axes(shape: Sequence[int], leading: str, rgb: bool | None = None) -> str:
    """Guess the plain cases only: an image, grey or RGB, with at most one more axis, which is called `leading`."""
    if rgb is None:
        rgb = len(shape) > 2 and shape[-1] in (3, 4)
    plane = "YXS" if rgb else "YX"
    extra = len(shape) - len(plane)
    if extra < 0:
        raise InputError(f"An image needs two axes, Y and X, but this array has the shape {tuple(shape)}.")
    if extra > 1:
        example = ("ABDEFGPTZC"[-extra:] if extra > 2 else "TZ") + plane
        raise InputError(
            f'The axes of an array of shape {tuple(shape)} are ambiguous. Name them, such as axes="{example}".'
        )
    return leading * extra + plane


def check_axes(axes: str, shape: Sequence[int]) -> str:
    """Return `axes` in capitals, if it names each axis of `shape` once and has a plane."""
    if not isinstance(axes, str) or not re.fullmatch("[A-Za-z]*", axes):
        raise InputError(f'axes={axes!r} must be one letter for each axis, such as axes="ZYX".')
    letters = axes.upper()
    if len(letters) != len(shape):
        raise InputError(f'axes="{axes}" names {len(axes)} axes, but the shape {tuple(shape)} has {len(shape)}.')
    if len(set(letters)) < len(letters):
        raise InputError(f'The axes {letters} use a letter twice. Give each its own with axes=, such as axes="TZYX".')
    if not {"Y", "X"} <= set(letters):
        raise InputError(f'The axes {letters} lack Y or X. Say which are the rows and columns, such as axes="ZYX".')
    return letters


def stack_axis(axes: str, shape: Sequence[int], wanted: str) -> str:
    """Find the axis that a stack function consumes: `wanted`, or else the unlabelled pages."""
    for letter in (wanted, "I"):
        if letter in axes:
            return letter
    found = f"this image has the axes {axes} and the shape {tuple(shape)}"
    others = [letter for letter in axes if letter not in "YXS"]
    if not others:
        hint = f' If its colours are really slices, use axes="{axes.replace("S", wanted)}".' if "S" in axes else ""
        raise InputError(f"This needs a stack, but {found}: it is flat, with no {wanted} axis.{hint}")
    raise InputError(
        f"This needs a stack with a {wanted} axis, but {found}. "
        f'If the slices lie along {others[0]}, say so with axes="{axes.replace(others[0], wanted)}".'
    )
