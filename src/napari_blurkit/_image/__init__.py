"""Image processing on NumPy arrays: filters, resampling, inpainting, noise and kernels."""
