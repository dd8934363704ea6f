"""The codes of ITU-T H.273, with which HEIC, AVIF and PNG may name their colours."""

_LIKE_SRGB_PRIMARIES = (1, 2)  # 2 is for none given
_LIKE_SRGB_CURVES = (1, 2, 6, 13)


def unusual_colours(primaries: int, curve: int) -> tuple[str, ...]:
    """What is lost with these codes, if a viewer then takes the picture for sRGB."""
    is_usual = primaries in _LIKE_SRGB_PRIMARIES and curve in _LIKE_SRGB_CURVES
    return () if is_usual else ("mark of its wide-gamut or HDR colours",)
