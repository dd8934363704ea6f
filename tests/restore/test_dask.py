import os
import signal
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnpd_torch import deblur
from pnpd_torch.restore import samples, work
from tests.restore.scenes import GAUSSIAN, colour_photograph, photograph
from tests.restore.test_tiles import least_memory

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

STACK = np.stack([photograph((24, 100), GAUSSIAN, noise=0.01 * n, seed=n)[1] for n in (1, 2, 3)])


@pytest.fixture(scope="module")
def tiled():
    """A budget that cuts `STACK` into tiles, and the result in memory."""
    memory = least_memory(STACK, GAUSSIAN)
    return memory, deblur(STACK, GAUSSIAN, memory=memory)


def watched(array, chunks, reads):
    def read(block, block_id=None):
        reads.append(block_id)
        return block

    return da.from_array(array, chunks).map_blocks(read, meta=array[:0])


def test_nothing_is_read_until_it_is_needed():
    reads, lines = [], []
    result = deblur(watched(STACK, (1, 24, 50), reads), GAUSSIAN, report=lines.append)
    assert isinstance(result, da.Array)
    assert reads == []
    assert len(lines) == 1
    assert_array_equal(result[1].compute(), deblur(STACK[1], GAUSSIAN))
    assert sorted(reads) == [(1, 0, 0), (1, 0, 1)]


@pytest.mark.parametrize("chunks", [-1, (2, 7, 33)])
def test_the_chunks_are_kept_and_do_not_change_the_result(tiled, chunks):
    image = da.from_array(STACK, chunks)
    result = deblur(image, GAUSSIAN, memory=tiled[0])
    assert result.chunks == image.chunks
    assert_array_equal(result.compute(), tiled[1])


def test_a_picture_too_large_to_measure_whole_gets_the_same_samples(monkeypatch):
    monkeypatch.setattr(samples, "_PIXELS", 4 * 32 * 32)
    monkeypatch.setattr(samples, "_LEAST_SIDE", 32)
    image = photograph((90, 100), GAUSSIAN)[1]
    image[:45, :50] = np.nan
    result = deblur(da.from_array(image, 37), GAUSSIAN, missing="nan").compute()
    assert_array_equal(result, deblur(image, GAUSSIAN, missing="nan"))
    assert np.isfinite(result).all()


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_integers_channels_and_masks_are_treated_as_in_memory(kind):
    image = (colour_photograph((24, 32))[1] * 4000).astype(">u2")
    mask = np.eye(24, 32, dtype=bool)
    result = deblur(da.from_array(image, (9, 9, 1)), GAUSSIAN, -1, missing=kind(mask))
    assert result.dtype == image.dtype
    assert_array_equal(result.compute(), deblur(image, GAUSSIAN, -1, missing=mask))


def test_a_volume_streams_from_zarr_to_zarr(tmp_path):
    zarr = pytest.importorskip("zarr")
    psf = np.ones((3, 3, 3)) / 27
    volume = photograph((10, 20, 22), psf)[1].astype("f4")
    da.from_array(volume, (4, 8, 8)).to_zarr(tmp_path / "in.zarr")
    deblur(da.from_zarr(tmp_path / "in.zarr"), psf).to_zarr(tmp_path / "out.zarr")
    assert_array_equal(zarr.open_array(tmp_path / "out.zarr")[...], deblur(volume, psf))


def test_a_series_is_measured_once():
    with mock.patch.object(work, "measure", side_effect=work.measure) as measure:
        deblur(da.from_array(STACK, (1, -1, -1)), GAUSSIAN, prior="tv", series=True).compute()
    assert measure.call_count == 1


def test_two_calls_in_one_graph_stay_apart():
    image = da.from_array(STACK[0])
    weak, strong = da.compute(*(deblur(image, GAUSSIAN, strength=s) for s in (0.5, 2)))
    assert np.abs(weak - strong).max() > 0.01


def test_bad_arguments_are_named_by_the_call_and_bad_values_by_the_computation():
    image = da.from_array(np.where(STACK > 0.8, np.nan, STACK))
    with pytest.raises(ValueError, match="progress cannot follow"):
        deblur(image, GAUSSIAN, progress=print)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        deblur(image[image[:, 0, 0] > 0], GAUSSIAN)
    result = deblur(image, GAUSSIAN)
    with pytest.raises(ValueError, match=r"NaN.*missing='nan'"):
        result.compute()


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_two_worker_processes_give_the_same_result(client, tiled):
    result = deblur(da.from_array(STACK, (1, 24, 50)), GAUSSIAN, memory=tiled[0])
    assert_allclose(client.compute(result).result(timeout=300), tiled[1], atol=1e-5)


def test_a_worker_may_be_lost_midway(client, tiled):
    # The last plane cannot be read until the worker is dead, so the run is sure to be under way.
    def read(block, block_id=None):
        if block_id[0] == 2:
            distributed.secede()
            distributed.Event("lost").wait(timeout=300)
        return block

    image = da.from_array(STACK, (1, -1, -1)).map_blocks(read, meta=STACK[:0])
    result = client.persist(deblur(image, GAUSSIAN, memory=tiled[0]))
    futures = distributed.futures_of(result)
    done = next(distributed.as_completed(futures, loop=client.loop, timeout=300))
    (holder,) = client.who_has([done])[done.key]
    (nanny,) = (n for n in client.cluster.workers.values() if n.worker_address == holder)
    nanny.close_gracefully()  # which only keeps it from starting a replacement
    os.kill(nanny.pid, signal.SIGKILL)
    distributed.Event("lost", client).set()

    assert_allclose(client.compute(result).result(timeout=300), tiled[1], atol=1e-5)
    assert holder not in client.nthreads()
