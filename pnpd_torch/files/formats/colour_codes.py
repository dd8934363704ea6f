"""The codes of ITU-T H.273, with which HEIC, AVIF and PNG may name their colours."""

LIKE_SRGB_CURVES = (1, 2, 6, 13, 14, 15)  # 2 is for none given
_LIKE_SRGB_PRIMARIES = (1, 2)


def unusual_colours(primaries: int, curve: int) -> tuple[int, int] | None:
    """The codes, unless little is lost if a viewer takes the picture for sRGB."""
    is_usual = primaries in _LIKE_SRGB_PRIMARIES and curve in LIKE_SRGB_CURVES
    return None if is_usual else (primaries, curve)
