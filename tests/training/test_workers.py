import multiprocessing
import os
import time

import pytest
import torch

from training.workers import shared_steps

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)


def test_each_step_is_taken_once_on_the_same_weights():
    model, leader = torch.nn.Embedding(8, 1, _weight=torch.zeros(8, 1), _freeze=True), os.getpid()

    def learn(step):
        if os.getpid() == leader:
            wait_for(model.weight.any)
        model.weight[step] += 1

    own = list(shared_steps(model, learn, range(2, 8), 2))
    assert model.weight.flatten().tolist() == [0, 0, 1, 1, 1, 1, 1, 1]
    assert len(own) < 6


def test_a_failed_worker_is_an_error():
    model, leader = torch.nn.Embedding(1, 1, _weight=torch.zeros(1, 1), _freeze=True), os.getpid()

    def learn(step):
        if os.getpid() != leader:
            model.weight.fill_(1)
            os._exit(1)
        wait_for(model.weight.any)

    with pytest.raises(RuntimeError, match="a worker failed"):
        list(shared_steps(model, learn, range(4), 2))
