import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_blurkit as bk


def test_rows_have_their_place_and_the_functions_values(scene):
    stack = scene("fluorescence").stack[:, :, :128, :128]
    table = bk.metrics.measure(stack, measures=["content_qpro", "noise_sigma"])
    assert list(table) == ["Z", "Z (µm)", "C", "C (name)", "content_qpro", "noise_sigma"]
    plane = stack[3, 1]
    assert list(table.iloc[7]) == [
        3,
        12,
        1,
        "fibres",
        bk.metrics.content_q(plane, pro=True),
        bk.metrics.noise_sigma(plane),
    ]


def test_all_measures_share_one_reading(counted):
    lazy, reads = counted(np.stack([data.camera()] * 2), (1, 256, 256))
    bk.metrics.measure(lazy, measures=["cpbd", "noisiness", "sharpness_index"])
    assert set(reads.values()) == {1}


def test_a_polygon_measures_only_its_inside(noisy):
    rows, cols = np.indices((256, 256))
    image = np.where(rows > cols, noisy(np.zeros((256, 256)), 2), noisy(np.zeros((256, 256)), 20))
    lower = [(2, 0), (255, 0), (255, 253)]
    upper = [(0, 2), (0, 255), (253, 255)]
    box = [(200, -50), (200, 90), (400, 90), (400, -50)]
    table = bk.metrics.measure(image, measures="noise_sigma", regions=[lower, upper, box])
    assert list(table.region) == [0, 1, 2]
    assert list(table.noise_sigma) == pytest.approx([2, 20, 2], rel=0.1)


def test_bad_frames_stand_out_of_a_fading_video(noisy):
    frames = np.stack([data.camera()[100:228, 200:328] * 0.97**t for t in range(40)])
    for t in (0, 17, 18):
        frames[t] = ndimage.gaussian_filter(frames[t], 2)
    frames[30] = noisy(frames[30], 10, seed=1)
    table = bk.metrics.measure(noisy(frames, 2), axes="TYX")
    assert list(table["T"][table.outlier]) == [0, 17, 18, 30]


def test_a_reference_adds_a_column(noisy):
    image = noisy(data.camera(), 5)
    table = bk.metrics.measure(image, measures=[], reference=data.camera())
    assert table.to_dict("list") == {
        "noisiness_against_reference": [bk.metrics.noisiness(image, reference=data.camera())]
    }


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"measures": ["focus"]}, "'focus' is unknown"),
        ({"measures": []}, "No measure.*measures="),
        ({"regions": [[(0, 0), (90, 90)]]}, "is a line"),
        ({"regions": []}, "no regions"),
        ({"regions": [1, 2, 3, 4]}, "list of shapes"),
        ({"regions": [[(600, 0), (700, 50), (700, 0)]]}, "Region 0 covers none"),
        ({"regions": [[(0, 0), (30, 99), (30, 0)]], "measures": ["cpbd"]}, "31 x 100 pixels.*64 x 64"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        bk.metrics.measure(data.camera(), **options)
