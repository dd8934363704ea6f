import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Each xdist worker has one core; idle OpenMP threads must not spin on the other's.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# The libraries make millions of objects that last, and each full collection would visit them all.
gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference data that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/data) is absent")
    return folder


@pytest.fixture
def set_threads():
    import torch  # only now, after the variables above are set

    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
