"""Estimating a PSF from the blurred picture itself."""
