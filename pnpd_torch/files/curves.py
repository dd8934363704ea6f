"""What a file says of the curve between its light and its values."""

import struct

import numpy as np

from pnpd_torch.files.formats.colour_codes import LIKE_SRGB_CURVES
from pnpd_torch.files.picture import Picture

_NAMES = {8: "linear", 16: "PQ", 18: "HLG"}  # by their codes in ITU-T H.273
_GAMMA_CODES = (4, 7, 11, 12)  # a gamma of 2.2, and BT.709's curve under other names
# The light at half of white: 0.21 under sRGB's curve, 0.19 at a gamma of 2.4, and 0.29 at 1.8.
_LIKE_SRGB = (0.18, 0.30)


def _tags(profile: bytes) -> dict[bytes, bytes]:
    count = min(int.from_bytes(profile[128:132]), (len(profile) - 132) // 12)
    rows = struct.iter_unpack(">4sII", profile[132 : 132 + 12 * count])
    return {name: profile[at : at + size] for name, at, size in rows if name[1:] == b"TRC"}


def _light_at_half(profile: bytes) -> float | None:
    """By an ICC profile's tone curve for grey or green, if it has one that can be read."""
    tags = _tags(profile)
    tag = tags.get(b"kTRC") or tags.get(b"gTRC", b"")
    if tag.startswith(b"curv"):
        table = np.frombuffer(tag[12 : len(tag) // 2 * 2], ">u2")[: int.from_bytes(tag[8:12])]
        if len(table) > 1:
            return float(np.interp(0.5, np.linspace(0, 1, len(table)), table / 65535))
        return 0.5 ** (float(table[0]) / 256 if len(table) else 1)
    if tag.startswith(b"para") and len(tag) >= 16:
        numbers = np.frombuffer(tag[12 : len(tag) // 4 * 4], ">i4") / 65536
        gamma, scale, shift = numbers[:3] if len(numbers) >= 3 else (numbers[0], 1, 0)
        return float(max(scale / 2 + shift, 0) ** gamma)
    return None


def other_curve(picture: Picture) -> str | None:
    """Its name, such as "linear" or "PQ", unless it is near sRGB's or the file names none."""
    if picture.sensor is not None:
        return "linear"
    if picture.colour_codes is not None:
        code = picture.colour_codes[1]
        is_near = code in LIKE_SRGB_CURVES + _GAMMA_CODES
        return None if is_near else _NAMES.get(code, f"curve {code} of ITU-T H.273")
    light = _light_at_half(picture.icc) if picture.icc else picture.gamma and 0.5**picture.gamma
    if light is None or _LIKE_SRGB[0] <= light <= _LIKE_SRGB[1]:
        return None
    if abs(light - 0.5) < 0.005:
        return "linear"
    return "the curve of its ICC profile" if picture.icc else f"a gamma of {picture.gamma:.2g}"
