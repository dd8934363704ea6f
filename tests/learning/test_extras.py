import subprocess
import sys

WITHOUT_EXTRAS = """
import sys

for package in ("lightning", "torchvision", "deepinv", "jsonargparse"):
    sys.modules[package] = None

import pnpd_torch.learning.pictures, pnpd_torch.learning.random_psfs
from pnpd_torch import learning, load_model
from pnpd_torch.cli.train import main

for name in ("DeblurModule", "DeblurData", "BlurAndNoise", "DeepinvSolver", None):
    try:
        getattr(learning, name) if name else main([])
    except ImportError as error:
        print(str(error).split()[-1])
"""


def test_only_what_needs_an_extra_fails_without_it_and_names_it():
    run = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    extras = ["train", "train", "train", "deepinv", "train"]
    assert run.stdout.split() == [f"'pnpd-torch[{extra}]'" for extra in extras], run.stderr
