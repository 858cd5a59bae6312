import numpy as np
import pytest

import napari_blurkit as bk


@pytest.mark.parametrize("specimen", ["tissue", "fluorescence", "layers"])
def test_each_pixel_is_nearest_the_truth_at_its_height(scene, specimen):
    made = scene(specimen)
    error = abs(made.stack - made.image)
    at_height = error.sel(Z=made.height, method="nearest").median()
    assert at_height < 0.85 * error.median()


def test_the_seed_decides_everything():
    first, again, other = (bk.simulate.focus_stack(specimen="layers", slices=2, seed=n).stack for n in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("options", "cause"), [({"slices": 1}, "too few"), ({"specimen": "cat"}, "'tissue'")])
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        bk.simulate.focus_stack(**options)
