"""Keeping a network's buffers, such as BatchNorm's statistics, out of repeated steps."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn

from pnpd_torch.tracking import is_tracing


class Rewound:
    """Within it, `modules` work on copies of the buffers that they had when it was made.

    So a repeated step sees what the first one saw, and leaves no trace. It can be entered again.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        learning = {id(m): m for each in modules for m in each.modules() if m.training}
        self._then = [
            (module, name, buffer.clone())
            for module in learning.values()
            for name, buffer in module.named_buffers(recurse=False)
        ]
        self._outside: list[list[Tensor]] = []

    def __enter__(self) -> None:
        self._outside.append([getattr(module, name) for module, name, _ in self._then])
        for module, name, buffer in self._then:
            setattr(module, name, buffer.clone())

    def __exit__(self, *_: object) -> None:
        for (module, name, _then), buffer in zip(self._then, self._outside.pop(), strict=True):
            setattr(module, name, buffer)


def checkpoint_options(modules: Iterable[nn.Module]) -> dict[str, Any]:
    """For torch's `checkpoint`. The compiler recomputes no change of a buffer, and takes none."""

    def contexts() -> tuple[AbstractContextManager[None], Rewound]:
        return nullcontext(), Rewound(modules)

    return {"use_reentrant": False} | ({} if is_tracing() else {"context_fn": contexts})
