"""The ends of a symmetric operator's spectrum, and a memory of them between calls."""

import threading
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from pnpd_torch.batches import inner_products, norms, spread
from pnpd_torch.operators.system import Map
from pnpd_torch.tracking import is_untracked

_LANCZOS_STEPS = 12
_MOST_REMEMBERED = 256

_remembered: dict[Hashable, list[float]] = {}
_lock = threading.Lock()


def probe(like: Tensor) -> Tensor:
    """Uniform noise from 0 to 1, the same in every call and for each image of the batch."""
    noise = torch.rand(like.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
    return noise.to(like).expand_as(like)


def white(like: Tensor) -> Tensor:
    """Noise of mean zero and norm about 1, with a flat part that is strong enough to be found."""
    size = like.shape[1:].numel()
    return (probe(like) - 0.5) * (12 / size) ** 0.5 + 0.3 / size**0.5


def lanczos(matrix: Map, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest eigenvalue for each image, both approached from inside."""
    vector = vector / spread(norms(vector), vector)
    previous, length = torch.zeros_like(vector), vector.new_zeros(len(vector))
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        mapped = matrix(vector)
        diagonal.append(inner_products(vector, mapped))
        rest = mapped - spread(diagonal[-1], vector) * vector - spread(length, vector) * previous
        squared = inner_products(rest, rest)
        # Where the Krylov space is exhausted, the rest is rounding; the later rows are then zero.
        goes_on = squared > 100 * torch.finfo(rest.dtype).eps * inner_products(mapped, mapped)
        root = squared.where(goes_on, 1).sqrt()
        length = root * goes_on
        beside.append(length)
        previous, vector = vector, rest * spread(goes_on / root, rest)
    lower = torch.stack(beside[:-1], dim=1).diag_embed(-1)
    tridiagonal = torch.stack(diagonal, dim=1).diag_embed() + lower + lower.mT
    if not vector.is_meta:
        tridiagonal = tridiagonal.cpu()  # not every device finds eigenvalues
    values = torch.linalg.eigvalsh(tridiagonal.nan_to_num(0, 0, 0)).to(vector)
    return values[:, 0], values[:, -1]


def remembered(kind: str, response: Tensor, estimate: Callable[[], Tensor]) -> Tensor:
    """`estimate()`, which is spared if an operator has given the same `response` to noise before.

    An operator's functions may read values that change between calls, so its identity would not do.
    """
    if not is_untracked(response):
        return estimate()
    flat = response.flatten(1)
    marks = norms(flat), inner_products(flat, flat.flip(1)), inner_products(flat, probe(flat))
    key = kind, response.shape, response.dtype, *torch.cat(marks).tolist()
    if (known := _remembered.get(key)) is not None:
        return response.new_tensor(known)
    value = estimate()
    with _lock:
        _remembered[key] = value.tolist()
        if len(_remembered) > _MOST_REMEMBERED:
            del _remembered[next(iter(_remembered))]
    return value
