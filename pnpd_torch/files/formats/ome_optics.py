"""What OME-XML says about the microscope, under the names of `widefield_psf`'s arguments.

The pinhole is not read: its size is stored in µm, but not whether in the sample or behind an
unknown magnification.
"""

import math
from xml.etree.ElementTree import Element

from pnpd_torch.files.picture import MICROMETRES

_INDICES = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Oil": 1.515}


def _number(element: Element, name: str) -> float | None:
    """Writers put 0, or nothing at all, for what they do not know."""
    try:
        value = float(element.get(name, ""))
    except ValueError:
        return None
    return value if 0 < value < math.inf else None


def _nanometres(channel: Element, name: str) -> float | None:
    value, unit = _number(channel, name), MICROMETRES.get(channel.get(f"{name}Unit", "nm"))
    return round(value * unit * 1000, 6) if value and unit else None


def _lens(root: Element, image: Element) -> dict[str, float | None]:
    settings = next(image.iterfind("{*}ObjectiveSettings"), Element("none"))
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [each for each in objectives if settings.get("ID") in (None, each.get("ID"))]
    objective = used[0] if len(used) == 1 else Element("none")
    media = settings.get("Medium", ""), objective.get("Immersion", "")
    usual = next(filter(None, map(_INDICES.get, media)), None)
    return {
        "na": _number(objective, "LensNA"),
        "index": _number(settings, "RefractiveIndex") or usual,
    }


def read_optics(root: Element, image: Element) -> tuple[dict[str, float], ...]:
    """What is known for each channel."""
    lens = _lens(root, image)
    channels = [
        lens
        | {"wavelength": _nanometres(channel, "EmissionWavelength")}
        | {"excitation": _nanometres(channel, "ExcitationWavelength")}
        for channel in image.findall("{*}Pixels/{*}Channel")
    ]
    return tuple({name: v for name, v in each.items() if v} for each in channels or [lens])
