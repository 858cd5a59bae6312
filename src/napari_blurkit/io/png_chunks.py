"""What Pillow does not tell of a PNG. The file is a signature and a run of chunks, each with its length and name."""

import struct
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

_SIGNATURE_BYTES = 8
_CHECKSUM_BYTES = 4
_CHUNK_START = struct.Struct(">I4s")
_PEEKED_BYTES = 26
"""As much as the longest chunk that is looked into, which is fcTL."""
_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
"""For each colour type: grey, RGB, palette, grey with alpha, and RGBA."""


class PngHeader(NamedTuple):
    """From the chunks before the pixels."""

    bit_depth: int
    samples: int
    transfer_code: int
    """From the cICP chunk, or 0."""
    is_animated: bool

    @classmethod
    def read(cls, path: Path) -> "PngHeader":
        """Read a file's header."""
        chunks = dict(takewhile(lambda chunk: chunk[0] != b"IDAT", png_chunks(path)))
        bit_depth, color_type = chunks[b"IHDR"][8:10]
        transfer_code = int.from_bytes(chunks.get(b"cICP", b"")[1:2])
        return cls(bit_depth, _SAMPLES[color_type], transfer_code, b"acTL" in chunks)


def png_chunks(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the first bytes of each chunk."""
    with path.open("rb") as file:
        file.seek(_SIGNATURE_BYTES)
        while len(start := file.read(_CHUNK_START.size)) == _CHUNK_START.size:
            length, name = _CHUNK_START.unpack(start)
            end = file.tell() + length + _CHECKSUM_BYTES
            yield name, file.read(min(length, _PEEKED_BYTES))
            file.seek(end)
