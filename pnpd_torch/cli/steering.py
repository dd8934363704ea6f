"""The options by which `pnpd deblur` and `pnpd psf` are told what blur to seek, and where."""

import argparse

from pnpd_torch.cli import values


def add_search_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--kind",
        choices=("shake", "motion", "defocus", "softness"),
        help="the kind of blur to estimate; motion is along a straight line (default: any)",
    )
    group.add_argument(
        "--estimate-from",
        type=values.region,
        metavar="REGION",
        help="estimate the blur in this region: TOP:BOTTOM,LEFT:RIGHT in pixels from 0, or a "
        "picture of the same size that is black outside it",
    )
