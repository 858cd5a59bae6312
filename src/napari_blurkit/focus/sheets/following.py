"""Choosing one of a stack's sheets, and keeping to the same one through a time-lapse."""

from dataclasses import dataclass
from itertools import combinations, product
from typing import Literal, TypeAlias

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.focus.sheets.detection import Detector, Sheet
from napari_blurkit.focus.sheets.volume import Volume

Which: TypeAlias = Literal["strongest", "first", "last"]

_LEAST_SHARE = 0.25
_CLEAR_SHARE = 0.5
"""Of what a stack shows. With less on its sheets than the first there is no sheet, and than the second, a warning."""
_DRIFT_COST = 0.5
"""For moving all sheets by a slice between two time points, where moving one against the others costs 1."""


@dataclass(frozen=True)
class Layers:
    """The sheets of one stack, from the first to the last."""

    sheets: list[Sheet]
    chosen: int | None = None

    @property
    def depths(self) -> Array:
        """The mean height of each."""
        return np.array([sheet.depth for sheet in self.sheets])

    @property
    def sheet(self) -> Sheet:
        """The chosen one."""
        assert self.chosen is not None
        return self.sheets[self.chosen]


def find_layers(volume: Volume, spacing: float | None, points: Array, name: str) -> Layers:
    """Find the sheets of the stack that messages call `name`. Any (slice, row, column) `points` choose among them."""
    detector = Detector(volume, spacing)
    sheets = detector.sheets()
    share = detector.share_on(sheets) if sheets else 0
    if share < _LEAST_SHARE:
        sheets = []
    if not len(points):
        if sheets and share < _CLEAR_SHARE:
            warn(f"Much of what {name} shows lies on no sheet. Check that the surface follows the one you want.")
        return Layers(sheets)

    clicked = detector.sheet_through(points)
    if clicked is not None:
        return _with_chosen(sheets, clicked, same_within=2 * detector.thickness)
    if sheets:
        return Layers(sheets, int(np.argmin([np.abs(sheet.misses(points)).mean() for sheet in sheets])))
    parallel = detector.parallel_to_layers()
    return Layers([parallel.shifted(parallel.misses(points).mean())], 0)


def choose(layers: Layers, which: Which, name: str) -> Layers:
    """Choose a sheet by its place or its strength."""
    if layers.chosen is not None:
        return layers
    if not layers.sheets:
        raise InputError(
            f"No sheet was found in {name}: nothing in it forms a layer that peaks between its first and last slices. "
            "Lead with a channel= that shows the sheet, or give points= on it. For scattered objects, fuse the stack."
        )
    strongest = int(np.argmax([sheet.strength for sheet in layers.sheets]))
    return Layers(layers.sheets, {"strongest": strongest, "first": 0, "last": len(layers.sheets) - 1}[which])


def follow(layers: Layers, known: Layers, name: str) -> Layers:
    """Choose the sheet that is the one chosen in `known`, another time point of the same specimen."""
    if layers.chosen is not None:
        return layers
    if not layers.sheets:
        warn(f"No sheet was found in {name}, so it gets the surface of an earlier or later time point.")
        return known
    partners = _partners(known.depths, layers.depths)
    if known.chosen in partners:
        return Layers(layers.sheets, partners[known.chosen])
    warn(f"The sheet cannot be seen in {name}, so the surface keeps its distance from the next one.")
    neighbour = min(partners, key=lambda n: abs(known.depths[n] - known.sheet.depth))
    stand_in = layers.sheets[partners[neighbour]].shifted(known.sheet.depth - known.depths[neighbour])
    return _with_chosen(layers.sheets, stand_in, same_within=0)


def _partners(before: Array, after: Array) -> dict[int, int]:
    """Pair as many sheets as both time points have, in their order, so that they move the least."""

    def cost(pairing: tuple[tuple[int, ...], tuple[int, ...]]) -> float:
        moves = after[list(pairing[1])] - before[list(pairing[0])]
        return float(np.abs(moves - moves.mean()).sum() + _DRIFT_COST * abs(moves.mean()))

    count = min(len(before), len(after))
    pairings = product(combinations(range(len(before)), count), combinations(range(len(after)), count))
    return dict(zip(*min(pairings, key=cost), strict=True))


def _with_chosen(sheets: list[Sheet], chosen: Sheet, same_within: float) -> Layers:
    """Put a sheet in its place among the others, instead of any that lies within `same_within` slices of it."""
    before = [sheet for sheet in sheets if sheet.depth < chosen.depth - same_within]
    after = [sheet for sheet in sheets if sheet.depth > chosen.depth + same_within]
    return Layers([*before, chosen, *after], len(before))
