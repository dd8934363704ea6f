"""The regularisers that are described by their arguments, under the names that files give them."""

from pnpd_torch.regularizers.bounds import Bounds
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.hessian import Hessian
from pnpd_torch.regularizers.sparsity import L1, WaveletL1
from pnpd_torch.regularizers.tv import TV

# Each with the arguments of its constructor, which it keeps as attributes.
BUILT_IN: dict[str, tuple[type, tuple[str, ...]]] = {
    "TV": (TV, ("isotropic", "coupled", "spacing")),
    "Hessian": (Hessian, ("isotropic", "coupled", "spacing")),
    "L1": (L1, ()),
    "WaveletL1": (WaveletL1, ("wavelet", "levels")),
    "Bounds": (Bounds, ("lower", "upper", "beside")),
    "FilterBank": (FilterBank, ("filters", "size", "coupled")),
}
