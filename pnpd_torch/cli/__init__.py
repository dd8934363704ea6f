"""The `pnpd` command.

Each command is a module with `add_arguments(parser)` and `run(arguments)`, and its docstring is
its help. None imports torch before it runs, so that `--help` answers at once.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from pnpd_torch.cli import messages, process
from pnpd_torch.pictures.explaining import explain, is_expected

_COMMANDS = {
    "deblur": "restore blurred pictures, with or without their PSF",
    "demo": "blur a sample picture, restore it and draw the result",
    "psf": "write a PSF from a photograph, stars or beads, optics or a few numbers",
    "reproduce": "run the experiments of the paper",
    "train": "learn a model from pictures",
    "view": "preview and restore a picture in a window",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        messages.say(f"error: {message}; see {self.prog} --help")
        raise SystemExit(2)


def _dispatch(argv: list[str]) -> int:
    name = argv[0] if argv else None
    if name == "train":  # Lightning's own parser takes the rest
        return import_module("pnpd_torch.cli.train").main(argv[1:])
    parser = _Parser(prog="pnpd", description="Deblur images with nested primal-dual methods.")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    parsers = {key: commands.add_parser(key, help=text) for key, text in _COMMANDS.items()}
    if name in parsers:
        command = import_module(f"pnpd_torch.cli.{name}")
        parsers[name].description = command.__doc__
        command.add_arguments(parsers[name])
        return command.run(parsers[name].parse_args(argv[1:]))
    if parser.parse_args(argv).version:
        from importlib.metadata import version

        print("pnpd", version("pnpd-torch"))
        return 0
    parser.print_help()
    return 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 1 for a failure, 2 for wrong usage."""
    with messages.one_line_notices():
        try:
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
        except SystemExit as stop:
            if isinstance(stop.code, str):
                messages.say(f"error: {stop.code}")
                return 1
            return stop.code or 0
        except KeyboardInterrupt:
            messages.say("interrupted")
            return 130
        except Exception as error:
            if not is_expected(error):
                raise
            messages.say(f"error: {explain(error)}")
            return 1


def run() -> NoReturn:
    """The console entry: `main` in a process of its own."""
    if sys.argv[1:2] != ["deblur"]:
        sys.exit(main())
    process.claim()
    process.leave(main())
