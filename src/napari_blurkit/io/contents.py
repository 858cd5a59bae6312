"""The images that a file or a folder holds, listed before they are opened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from napari_blurkit._core.errors import InputError
from napari_blurkit.io.series import Series


@dataclass
class Contents:
    """The images at a path. Opening one stack of a plate touches only its own files."""

    path: Path
    names: list[str]
    """Empty for an image that has none."""
    opener: Callable[[int], Series]
    has_stacks: bool = False
    """Whether the images are told apart by the names of their files, as wells are."""
    extras: frozenset[int] = frozenset()
    """The numbers of those that are only a stack's channels with fewer planes."""
    pattern: str | None = None
    """The one that the user gave."""
    description: list[str] = field(default_factory=list)
    """Sentences about how the names were understood."""

    def open(self, number: int) -> Series:
        """Describe one image."""
        count = len(self.names)
        if not -count <= number < count:
            raise InputError(f"{self.path} has no series {number}. It holds {count}, counted from 0.")
        return self.opener(number % count)


def contents_of(path: Path, all_series: Sequence[Series]) -> Contents:
    """List images that are open already."""
    return Contents(path, [series.name for series in all_series], all_series.__getitem__)
