import os

import pytest


@pytest.fixture(scope="module", autouse=True)
def _no_wait_for_the_disk():
    """Hundreds of small files would each wait for it. test_atomic.py checks that it is asked."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield
