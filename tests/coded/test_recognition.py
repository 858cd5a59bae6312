import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_blurkit as bk

ROWS, COLS = np.indices((48, 48)) - 23.5
# Cells that differ only in how long they are and in a faint texture, so that a streak makes one look like another.
GALLERY = np.array(
    [
        ndimage.gaussian_filter(1.0 * (np.hypot(ROWS / 9, COLS / (8 + n)) < 1), 1)
        * (0.8 + data.gravel()[48 * n : 48 * n + 48, :48] / 640)
        for n in range(8)
    ]
)
WANTED = np.arange(160) % 8


def streaked(noise):
    return np.random.default_rng(0).normal(ndimage.uniform_filter1d(GALLERY[WANTED], 15, axis=-1), noise)


@pytest.mark.parametrize(("noise", "least_share"), [(0.02, 0.99), (0.4, 0.65)])
def test_the_bank_beats_plain_correlation(noise, least_share):
    crops = streaked(noise)
    nearest = np.corrcoef(crops.reshape(160, -1), GALLERY.reshape(8, -1))[:160, 160:].argmax(1)
    share = (bk.coded.label_crops(crops, GALLERY)["label"] == WANTED).mean()
    assert share >= least_share
    assert share > np.mean(nearest == WANTED) + 0.1


def test_the_votes_say_how_often_the_label_is_right():
    table = bk.coded.label_crops(streaked(1), GALLERY)
    share = (table["label"] == WANTED).mean()
    assert share < 0.8
    assert table["votes"].mean() == pytest.approx(share, abs=0.15)


def test_uneven_light_and_a_blank_example_do_not_mislead():
    gallery = np.concatenate([GALLERY, np.zeros((1, 48, 48))])
    crops = streaked(0.02) * (1 + COLS / 60)
    assert (bk.coded.label_crops(crops, gallery)["label"] == WANTED).all()


def test_an_examples_negative_is_not_taken_for_it():
    gallery = np.array([GALLERY[0], 1 - GALLERY[0]])
    assert bk.coded.label_crops(gallery[::-1], gallery)["label"].tolist() == [1, 0]
