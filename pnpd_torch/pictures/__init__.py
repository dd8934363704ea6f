"""Restoring a file's picture: its named axes, channels, gaps and precision, and a PSF to match."""
