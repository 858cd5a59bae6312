import dask.array as da
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import napari_blurkit as bk


def test_blas_has_one_thread_during_a_call_and_the_users_number_after_it():
    blas, seen = ThreadpoolController().select(user_api="blas"), []

    def noting(block):
        seen.append({library["num_threads"] for library in blas.info()})
        return block

    image = da.from_array(np.eye(64)).map_blocks(noting, meta=np.eye(2))
    with blas.limit(limits=2):
        noting(None)
        before = seen[-1]  # Some builds of OpenCV bring a BLAS that has no threads.
        assert 2 in before
        bk.metrics.measure(image)
        assert 1 in seen[-1]
        assert seen[-1] != before
        with pytest.raises(ValueError, match="window"):
            bk.maps.sharpness(image, window=0)
        with pytest.raises(ValueError, match="PSF"):
            bk.deblur.deconvolve(image, None)
        noting(None)
        assert seen[-1] == before
