"""What a FITS header says about the size of a pixel on the sky."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "degrees": 3600.0, "arcmin": 60.0, "arcsec": 1.0}
_LONGITUDES_AND_LATITUDES = ("RA--", "DEC-", "GLON", "GLAT", "ELON", "ELAT", "HPLN", "HPLT")


def _number(header: Any, key: str, default: float = 0.0) -> float:
    try:
        value = float(header.get(key, default))
    except Exception:  # astropy has errors of its own for a card that it cannot parse
        return default
    return value if math.isfinite(value) else default


def _from_coordinates(header: Any) -> NDArray | None:
    """The lengths of the steps along X and Y, however the picture is turned on the sky."""
    if not str(header.get("CTYPE1", "")).startswith(_LONGITUDES_AND_LATITUDES):
        return None
    axes = (1, 2)
    matrix = np.array([[_number(header, f"CD{i}_{j}") for j in axes] for i in axes])
    if not matrix.any():
        turn = np.array([[_number(header, f"PC{i}_{j}", i == j) for j in axes] for i in axes])
        unsaid = float("PC1_1" in header)  # without a matrix either, there is no scale
        matrix = np.array([[_number(header, f"CDELT{i}", unsaid)] for i in axes]) * turn
    unit = _ARCSECONDS.get(str(header.get("CUNIT1") or "deg").lower(), 0.0)
    steps = unit * np.hypot(*matrix)
    return steps if steps.all() else None


def arcseconds(header: Any) -> dict[str, float]:
    """Of a pixel along Y and X, or nothing."""
    if (steps := _from_coordinates(header)) is not None:
        return {"Y": float(steps[1]), "X": float(steps[0])}
    # A PSF has no place on the sky. POPPY may give its scale in metres on the detector.
    if str(header.get("PIXUNIT", "arcsec")).startswith("arcsec"):
        for key in ("PIXELSCL", "PIXSCALE"):
            if (step := _number(header, key)) > 0:
                return {"Y": step, "X": step}
    return {}


def oversampling(header: Any) -> float | None:
    """How many of a PSF's pixels span one of the detector."""
    factors = (_number(header, key) for key in ("DET_SAMP", "OVERSAMP"))
    return next((factor for factor in factors if factor > 0), None)
