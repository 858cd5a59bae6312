"""The kernel that makes the blurred frames most likely, on average over all sharp scenes."""

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit.deblur.kernel_fit import PyramidLevel
from napari_blurkit.deblur.priors import MarginalPrior

_ITERATIONS = 5


def maximise_marginal_likelihood(level: PyramidLevel, kernels: Array, zoom: float) -> Array:
    """Improve `kernels` at one `level` of a pyramid, whose frames were shrunk by `zoom`."""
    image_step = MarginalPrior(level)
    iterations = int(_ITERATIONS / zoom)
    for iteration in range(iterations):
        checkpoint(0.5 * zoom**2 * (1 + iteration / iterations))
        gradients, ridge = image_step(kernels, 1)
        kernels = level.fit_kernels(gradients, kernels, ridge)
        kernels *= kernels > 0.04 * kernels.max((1, 2), keepdims=True)
        kernels /= kernels.sum((1, 2), keepdims=True)
    if zoom == 1:
        image_step = MarginalPrior(level, gradients)
        for _ in range(24):
            gradients, ridge = image_step(kernels, 1)
            kernels = level.fit_kernels(gradients, kernels, ridge)
            kernels /= kernels.sum((1, 2), keepdims=True)
    return kernels
