"""Time a whole job on large photographs, beside focusweave: ``python benchmarks/focus_photographs.py FOLDER``.

FOLDER holds the seven photographs of a circuit board from Petteri Aimonen's focus-stack (``examples/pcb``). They are
enlarged to 24 megapixels. Each run is a new process, which decodes, aligns and fuses them, and writes a TIFF.
"""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
from focus_start import whole_process
from timing import report

SIZE = (5600, 4200)


def main(folder: Path) -> None:
    with TemporaryDirectory() as large, TemporaryDirectory() as scratch:
        for path in folder.glob("*.[jJ][pP][gG]"):
            cv2.imwrite(f"{large}/{path.name}", cv2.resize(cv2.imread(str(path)), SIZE, interpolation=cv2.INTER_CUBIC))
        out = f"{scratch}/fused.tif"
        runs = {
            "focusweave": ("focusweave", large, "--output", out),
            "blurkit fuse": ("blurkit", "fuse", large, out, "--overwrite", "--align", "similarity"),
            "blurkit project": ("blurkit", "project", large, out, "--overwrite"),
        }
        report({name: partial(whole_process, *words) for name, words in runs.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
