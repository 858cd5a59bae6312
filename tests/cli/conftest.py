import pytest

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.fixture
def blurkit():
    """Run a command in this process, and return its exit status. The arguments may be paths and numbers."""

    def run_command(*arguments):
        return run([str(argument) for argument in arguments])

    return run_command


@pytest.fixture
def stack_file(tmp_path, small):
    """A calibrated stack, in a folder whose name has spaces, brackets and accents."""
    path = tmp_path / "in [1] é/stack.ome.tif"
    bk.io.imwrite(path, small)
    return path
