"""Training with Lightning, a torchvision transform, and an adapter for deepinv.

The public names are listed in ``__init__.pyi``. Each loads on first use, and with it only the
optional packages that it needs.
"""

import lazy_loader

from pnpd_torch.learning.extras import naming_extras

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with naming_extras():
        return _load(name)
