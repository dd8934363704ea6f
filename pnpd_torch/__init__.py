"""Image deblurring with the nested primal-dual methods NPD, NPDIT and PNPD.

The public names are listed in ``__init__.pyi``. They load on first use, so that the command can
answer ``--help`` without importing torch.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
