import numpy as np
import pytest
import xarray as xr

import napari_blurkit as bk
from napari_blurkit.focus.retouch import Retoucher


@pytest.mark.parametrize("channel", [None, 0])
def test_painted_pixels_come_from_the_aligned_slice(scene, channel):
    still = scene("tissue").stack[:, :200, :200]
    moved = still.copy()
    moved[0] = np.roll(still[0], (4, -3), (0, 1))
    stack = xr.concat([moved, moved], "C")
    options = {"method": "select", "align": "shift", "channel": channel, "deflicker": False}
    image = bk.focus.fuse(stack, **options).image
    labels = np.zeros((200, 200), int)
    labels[50:90, 61:100] = 1
    expected = np.where(labels[..., None], still[0], image)
    retoucher = Retoucher(stack, image, **options)
    retoucher.apply(retoucher.prepare(labels))
    np.testing.assert_array_equal(image, expected)
