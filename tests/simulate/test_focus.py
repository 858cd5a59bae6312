import numpy as np
import pytest

import napari_blurkit as bk


@pytest.mark.parametrize("specimen", ["tissue", "fluorescence", "layers"])
def test_each_pixel_is_nearest_the_truth_at_its_height(scene, specimen):
    made = scene(specimen)
    error = abs(made.stack - made.image)
    at_height = error.sel(Z=made.height, method="nearest").median()
    assert at_height < 0.85 * error.median()


@pytest.mark.parametrize("slices", [2, 3, 15])
def test_a_confocal_volume_is_brightest_at_its_height(scene, slices):
    made = scene("confocal", slices)
    assert (made.stack.dims, made.stack.dtype) == (tuple("ZCYX"), np.uint16)
    assert 0 <= made.height.min() < made.height.max() <= made.stack.Z[-1] + 1e-4
    at_height = made.stack.sel(Z=made.height, method="nearest")
    for channel in range(2):
        is_brightest = (made.image[channel] > 130) & (made.image[channel] > made.image[1 - channel])
        error = (at_height - made.image).isel(C=channel).values[is_brightest]
        assert error.size > 1000
        assert abs(error.mean()) < 1


def test_a_confocal_volume_is_sectioned_and_its_maximum_is_noisy(scene):
    made = scene("confocal", 15)
    light = made.stack.astype(float) - made.image.min()
    slice_means = light.mean(("Y", "X"))
    assert (slice_means.min("Z") < 0.3 * slice_means.max("Z")).all()
    in_nucleus = (light[:, 0].coarsen(Y=4, X=4).mean() > 40).values.astype(int)
    entries = (np.diff(in_nucleus, axis=0, prepend=0) == 1).sum(axis=0)
    assert (entries > 1).sum() > 50  # Nuclei lie above one another.
    assert (made.stack.max("Z") - made.image).mean() > 10


@pytest.mark.parametrize("specimen", ["layers", "confocal"])
def test_the_seed_decides_everything(specimen):
    first, again, other = (bk.simulate.focus_stack(specimen=specimen, slices=2, seed=n).stack for n in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("options", "cause"), [({"slices": 1}, "too few"), ({"specimen": "cat"}, "'tissue'")])
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        bk.simulate.focus_stack(**options)
