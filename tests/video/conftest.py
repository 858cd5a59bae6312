import numpy as np
import pytest

import napari_blurkit as bk


@pytest.fixture(scope="session")
def air():
    """30 frames of 150 x 150 through hot air, and the truth."""
    scene = bk.simulate.turbulent(count=30, seed=1)
    frames, truth = (np.ascontiguousarray(part.values[..., 20:170, 40:190]) for part in (scene.frames, scene.image))
    frames.flags.writeable = False
    return frames, truth
