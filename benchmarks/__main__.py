"""Run benchmarks and print their figures as Markdown: python -m benchmarks [NAME ...]"""

import argparse
import importlib
import platform
from pathlib import Path

from benchmarks import processor, progress

NAMES = (
    "iteration",
    "peers",
    "operators",
    "one_call",
    "preview",
    "inner_iterations",
    "training_step",
    "implicit",
    "learning",
    "blurred_alone",
    "quality",
    "blind",
    "mismatch",
    "defects",
    "robustness",
    "large",
    "phone",
    "clipping",
    "photons",
    "volume",
    "varying",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--data", type=Path, help="test pictures; see docs/benchmarks.md")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--avx2", action="store_true", help="use no wider vectors, nor bfloat16")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to see that they run")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    if arguments.data is not None and not arguments.data.is_dir():
        parser.error(f"--data {arguments.data} is not a folder")
    if arguments.avx2:
        if not processor.has_avx2():
            parser.error("this processor has no AVX2; leave out --avx2")
        processor.hold_to_avx2()

    import torch

    torch.set_num_threads(arguments.threads)
    print(f"torch {torch.__version__}, {arguments.threads} threads, {platform.machine()}")
    print(processor.instructions())
    names = arguments.names or NAMES
    for number, name in enumerate(names, 1):
        progress.say(f"{name}, benchmark {number} of {len(names)}")
        figures = importlib.import_module(f"benchmarks.{name}").measure
        print(f"\n## {name}\n\n{figures(arguments.data, arguments.quick)}", flush=True)


if __name__ == "__main__":
    main()
