import numpy as np
import pytest
import torch

from pnpd_torch import deblur

GREY, PSF = np.random.default_rng(0).uniform(size=(16, 20)), np.ones((3, 3))
RGB = np.stack([GREY] * 3, -1)


def spoiled(array, value):
    array = array.copy()
    array.flat[-2:] = value
    return array


CASES = {
    "NaN": ({"image": spoiled(GREY, np.nan)}, "image holds 2 NaN.*missing='nan'"),
    "NaN in a stack": ({"image": np.stack([spoiled(GREY, np.nan)] * 3)}, "image holds 6 NaN"),
    "NaN in a tensor": ({"image": torch.tensor(spoiled(GREY, np.nan)).half()}, "holds 2 NaN"),
    "NaN outside the mask": ({"image": spoiled(GREY, np.nan), "missing": GREY > 2}, "2 NaN"),
    "infinity": ({"image": spoiled(GREY, np.inf), "missing": "nan"}, "2 infinite.*isfinite"),
    "empty": ({"image": GREY[:0]}, "image is empty"),
    "complex": ({"image": GREY + 0j}, "image is complex"),
    "complex tensor": ({"image": torch.tensor(GREY + 0j)}, "image is complex"),
    "sparse": ({"image": torch.eye(8).to_sparse()}, "image must be a dense"),
    "file name": ({"image": "cat.png"}, "image must be an array.*not str"),
    "None": ({"image": None}, "image must be an array.*not NoneType"),
    "ragged": ({"image": [[1, 2], [3]]}, "image is not a rectangular"),
    "one axis": ({"image": GREY[0]}, "needs 2 axes"),
    "no axis": ({"image": 3.0}, "needs 2 axes"),
    "colour": ({"image": RGB}, "channel_axis=-1"),
    "colour, thin psf": ({"image": RGB, "psf": np.ones((5, 1))}, "channel_axis=-1"),
    "colour, colour psf": ({"image": RGB, "psf": np.ones((3, 3, 3))}, "channel_axis=-1"),
    "psf with channels last": (
        {"image": RGB, "psf": np.ones((5, 5, 3)), "channel_axis": -1},
        r"\(1, C, h, w\)",
    ),
    "wrong channel_axis": (
        {"image": RGB, "psf": np.ones((5, 5)), "channel_axis": 0},
        "larger than the image.*channel_axis",
    ),
    "channel_axis on grey": ({"channel_axis": -1}, "besides channel_axis"),
    "channel_axis too large": ({"channel_axis": 2}, "channel_axis is 2"),
    "channel_axis a flag": ({"image": RGB, "channel_axis": True}, "channel_axis must be"),
    "psf channels": ({"psf": np.ones((1, 3, 3, 3))}, "psf has 3 channels.*channel_axis"),
    "psf batch": ({"psf": np.ones((2, 1, 3, 3))}, "psf has shape"),
    "psf with one axis": ({"psf": np.ones(3)}, "psf has shape"),
    "psf zero": ({"psf": 0 * PSF}, "psf is all zero"),
    "psf negative": ({"psf": -PSF}, "psf sums to zero or less"),
    "psf sums to rounding": ({"psf": [[0.1, 0.2, -0.3]]}, "psf sums to zero or less"),
    "psf NaN": ({"psf": spoiled(PSF, np.nan)}, "psf holds 2 NaN"),
    "psf large": ({"psf": np.ones((17, 3))}, "larger than the image"),
    "missing word": ({"missing": "zero"}, "missing must be 'nan'"),
    "missing flag": ({"missing": True}, "missing must be 'nan'"),
    "missing floats": ({"missing": GREY}, "missing must be.*float64"),
    "missing shape": ({"missing": GREY.T > 0.5}, "missing has shape"),
    "missing everything": ({"missing": GREY > -1}, "missing covers all"),
    "memory word": ({"memory": "plenty"}, "memory must be.*2GiB"),
    "memory negative": ({"memory": -1}, "memory must be"),
    "spacing without TV": ({"spacing": (2, 1), "prior": "learned"}, "spacing is for TV"),
    "spacing": ({"spacing": (2, 1, 1)}, "spacing has 3 values"),
    "progress": ({"progress": True}, "progress must be a function"),
    "prior": ({"prior": "wavelet"}, "prior must be"),
    "lam": ({"lam": -1}, "lam must be"),
    "nu": ({"lam": 0.01, "nu": 0}, "nu must be"),
}


@pytest.mark.parametrize("case", CASES)
def test_bad_input_is_named_before_any_work(case):
    arguments, message = CASES[case]
    steps = []
    with pytest.raises((ValueError, TypeError), match=message):
        deblur(**{"image": GREY, "psf": PSF, "progress": lambda *s: steps.append(s)} | arguments)
    assert steps == []
