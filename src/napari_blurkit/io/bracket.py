"""Making the frames of one stack agree in what a camera decides anew for each shot."""

from collections import Counter
from collections.abc import Sequence

from napari_blurkit._core.progress import warn
from napari_blurkit.io.camera_raw import RawDeveloper
from napari_blurkit.io.indexing import ChunkReader
from napari_blurkit.io.orientation import CORRECTIONS, UprightReader, inverse_of
from napari_blurkit.io.series import Series


def match_bracket(frames: Sequence[Series]) -> None:
    """Give all frames, in place, the orientation of the majority and, if they are RAW, one white balance."""
    if frames:
        _match_white_balance(frames)
        _match_orientation(frames)


def _match_white_balance(frames: Sequence[Series]) -> None:
    """Take the middle frame's, which is the most likely to have had the subject in focus."""
    readers = [_stored_reader(frame.read) for frame in frames]
    developers = [reader for reader in readers if isinstance(reader, RawDeveloper)]
    for developer in developers:
        developer.white_balance_from = developers[len(developers) // 2].path


def _stored_reader(read: ChunkReader) -> ChunkReader:
    return _stored_reader(read.read) if isinstance(read, UprightReader) else read


def _match_orientation(frames: Sequence[Series]) -> None:
    """Overrule the tilt sensor, which is erratic in a camera that points straight down."""
    usual, _ = Counter(frame.orientation for frame in frames).most_common(1)[0]
    reference = next(frame for frame in frames if frame.orientation == usual)
    # A frame that is stored in another shape was turned by a program, which then corrected its tag.
    strays = [
        frame for frame in frames if frame.orientation != usual and _stored_shape(frame) == _stored_shape(reference)
    ]
    for frame in strays:
        frame.apply_orientation(inverse_of(frame.orientation))
        frame.apply_orientation(usual)
    if strays:
        names = ", ".join(frame.path.name for frame in strays)
        message = f"The camera's orientation tag is ignored in {names}, since it differs from {reference.path.name}'s."
        warn(message)


def _stored_shape(frame: Series) -> list[int]:
    plane = [size for axis, size in zip(frame.axes, frame.shape, strict=True) if axis in "YX"]
    is_transposed = frame.orientation in CORRECTIONS and CORRECTIONS[frame.orientation].transpose
    return plane[::-1] if is_transposed else plane
