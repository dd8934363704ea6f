"""A progress bar, on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pnpd_torch.cli.messages import printable


@contextmanager
def progress_bar(
    label: str, *, lazy: bool = False, hidden: bool = False
) -> Iterator[Callable[[int, int], None] | None]:
    """Yield the `progress` argument of `deblur`. With `lazy`, the bar follows Dask's tasks."""
    if hidden or not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    style: dict[str, Any] = {"desc": printable(label), "leave": False, "file": sys.stderr}
    if lazy:
        from tqdm.dask import TqdmCallback

        with TqdmCallback(tqdm_class=tqdm, **style):
            yield None
        return
    with tqdm(**style) as bar:

        def show(done: int, total: int) -> None:
            if done == 1:
                bar.reset(total)
            bar.total = total  # a forecast, which may change
            bar.update(done - bar.n)

        yield show
