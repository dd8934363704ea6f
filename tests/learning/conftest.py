import os
from unittest import mock

import pytest


@pytest.fixture(autouse=True)
def own_environment():
    """Lightning keeps its seed in the environment, from where it would reach other tests."""
    with mock.patch.dict(os.environ):
        yield
