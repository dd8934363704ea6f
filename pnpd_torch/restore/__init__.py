"""`deblur`: from a picture and a PSF to a result, with nothing to tune."""
