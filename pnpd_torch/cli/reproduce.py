"""Run the experiments of the paper's section 6. Write each figure and the table as a picture with
its numbers as CSV, and a report that sets the paper's printed numbers beside ours."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from pnpd_torch.cli.messages import printable
from pnpd_torch.files.atomic import atomic_write, check_writable
from pnpd_torch.paper.experiments import EXPERIMENTS, file_names, report_name

_STAND_INS = (
    "Using stand-ins: scikit-image's pictures and a generated motion PSF. The numbers will differ "
    "from the paper's. For its data, give --data a clone of github.com/Giuseppe499/PNPD."
)
_ORIGINALS = "Using cameraman.tif, peppers.tiff and kernel.mat from the folder given with --data."


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number of at least 0, not {text!r}")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="a folder with cameraman.tif, peppers.tiff and kernel.mat anywhere under it, such as "
        "a clone of github.com/Giuseppe499/PNPD (default: stand-ins, whose numbers differ)",
    )
    parser.add_argument(
        "--experiment",
        choices=EXPERIMENTS,
        metavar="NAME",
        help=f"run only one of: {', '.join(EXPERIMENTS)}",
    )
    parser.add_argument("--seed", type=_seed, default=0, help="the seed of the noise (default: 0)")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("reproduction"),
        metavar="DIR",
        help="the folder to write in (default: reproduction)",
    )
    parser.add_argument("--force", action="store_true", help="replace files of the same names")


def _check_folder(folder: Path, names: Iterable[str], force: bool) -> None:
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder; give --output another name")
    for name in names:
        check_writable(folder / name, force=force)


def run(arguments: argparse.Namespace) -> int:
    folder, experiment, force = arguments.output, arguments.experiment, arguments.force
    if folder.exists():
        _check_folder(folder, file_names(experiment), force)

    from pnpd_torch.paper.examples import build_examples
    from pnpd_torch.paper.reproduction import reproduce

    examples = build_examples(arguments.data, arguments.seed)
    # Only now, so that bad data leave no empty folder behind.
    folder.mkdir(parents=True, exist_ok=True)
    source = _STAND_INS if arguments.data is None else _ORIGINALS
    print(source, flush=True)
    files = reproduce(experiment, examples, source, arguments.seed)
    for name, content in files.items():
        with atomic_write(folder / name, force=force) as temporary:
            temporary.write_bytes(content)
    print(printable(f"Wrote {len(files)} files. Start with {folder / report_name(experiment)}"))
    return 0
