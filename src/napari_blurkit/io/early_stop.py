"""Opening an acquisition that was stopped early, as far as its stacks are whole.

A microscope runs nested loops, so what it has taken is the first so many planes, in the order of those loops.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import permutations
from typing import TypeVar

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Series

_T = TypeVar("_T")

_STACK_AXES = "CZIQ"
"""These make up one stack. The others, such as time points and positions, repeat it."""
_MAX_LOOPS = 6
"""The orders of more loops than this are too many to try."""


class IncompleteError(FileError):
    """An image of which too little is there to open."""


def planes_per_step(loops: Mapping[str, int], axis: str) -> int:
    """Return how many planes lie between two steps along `axis`."""
    inner_sizes = list(loops.values())[list(loops).index(axis) + 1 :]
    return math.prod(inner_sizes)


def keep_whole_stacks(series: Series, loops: Mapping[str, int], count: int, *, is_cut: bool) -> None:
    """Shorten a series to the steps of its outermost loop that the first `count` planes fill.

    `loops` has the axes that run over the planes, outermost first. Where not even one stack is whole, an intact file
    opens with what it has of the first. One that `is_cut` is refused, since a whole copy probably exists.
    """
    total = math.prod(loops.values())
    if count >= total:
        return
    kept = dict(loops)
    for axis in loops:
        whole_steps = count // planes_per_step(loops, axis)
        kept[axis] = max(whole_steps, 1)
        if whole_steps:
            break
    splits_a_stack = any(kept[axis] < loops[axis] for axis in loops if axis in _STACK_AXES)
    if count < 1 or (is_cut and splits_a_stack):
        state = "truncated" if is_cut else "incomplete"
        raise IncompleteError(f"{series.path} is {state}: it has {count:,} of the {total:,} planes that it lists.")
    series.shape = tuple((series.sizes | kept).values())


def acquisition_order(axes: str, is_present: Array) -> dict[str, int] | None:
    """Find loops that would leave just these planes if they were stopped. None means that there are gaps."""
    sizes = {axis: size for axis, size in zip(axes, is_present.shape, strict=True) if size > 1}
    stored_order = list(sizes)
    is_present = is_present.reshape(list(sizes.values()))
    count = np.count_nonzero(is_present)

    orders = [stored_order]
    if len(sizes) <= _MAX_LOOPS:
        repeating = [axis for axis in sizes if axis not in _STACK_AXES]
        within_stack = [axis for axis in sizes if axis in _STACK_AXES]
        orders += [[*outer, *inner] for outer in permutations(repeating) for inner in permutations(within_stack)]
    for order in orders:
        in_order = is_present.transpose([stored_order.index(axis) for axis in order])
        if in_order.ravel()[:count].all():
            return {axis: sizes[axis] for axis in order}
    return None


def warn_if_shorter(series: Series, promised: Mapping[str, int]) -> None:
    """Tell the user of each axis that is shorter than the file's header `promised`."""
    sizes = series.sizes
    shortfalls = [
        f"{sizes.get(axis, 1)} of {size} along {axis}" for axis, size in promised.items() if sizes.get(axis, 1) < size
    ]
    if shortfalls:
        subject = f'"{series.name}" in {series.path}' if series.name else str(series.path)
        message = f"{subject} is incomplete, as if it was stopped early. It opens with {' and '.join(shortfalls)}."
        warn(message)


def describe_each(describe: Callable[[_T], Series], images: Iterable[_T]) -> list[Series]:
    """Describe a file's images. Those that are too incomplete are left out with a warning, unless all are."""
    all_series = []
    errors = []
    for image in images:
        try:
            all_series.append(describe(image))
        except IncompleteError as error:
            errors.append(error)
    if errors and not all_series:
        raise errors[0]
    if errors:
        total = len(errors) + len(all_series)
        warn(f"{len(errors)} of {total} images are left out. {errors[0]}")
    return all_series
