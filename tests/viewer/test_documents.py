import re
from importlib import import_module, resources

import numpy as np
import pytest

from pnpd_torch.files import formats
from pnpd_torch.viewer import regions
from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.plugin import reader_for
from pnpd_torch.viewer.settings import Settings, command


def test_channels_become_layers_with_their_scale_and_colours(folder):
    _, (data, options, _) = reader_for("film.ome.tif")("film.ome.tif")
    assert data.shape == (2, 32, 40)
    assert (options["name"], options["colormap"]) == ("GFP of film.ome.tif", "#00FF00")
    assert (options["scale"], options["axis_labels"]) == ([1, 0.1, 0.2], ["T", "Y", "X"])
    assert reader_for(str(folder)) is None


def test_the_plugin_offers_every_format():
    manifest = resources.files("pnpd_torch.viewer").joinpath("napari.yaml").read_text("utf-8")
    kinds = [each for each in vars(formats).values() if isinstance(each, formats.Format)]
    assert set(re.findall(r'"\*(\S+)"', manifest)) == {s for kind in kinds for s in kind.suffixes}
    for name in re.findall(r"viewer\.plugin:(\w+)", manifest):
        assert callable(getattr(import_module("pnpd_torch.viewer.plugin"), name))


def test_a_layer_of_another_reader_has_no_command():
    document = Document.of_array(np.zeros((5, 8, 8)), "stack", False, [0.3, 0.1, 0.1])
    assert document.picture.spacing == {"Z": 0.3, "Y": 0.1, "X": 0.1}
    assert command(document, Settings()) is None


def test_a_large_view_is_previewed_in_its_middle():
    region = regions.in_view(np.array([[-50, 100], [5000, 199]]), (1000, 800))
    assert region.box == (slice(244, 756), slice(100, 200))


def test_a_region_without_pixels_is_named():
    with pytest.raises(ValueError, match="no shape"):
        regions.drawn([("line", np.eye(2))], (9, 9))
    with pytest.raises(ValueError, match="no pixel"):
        regions.drawn([("polygon", np.array([[20, 20], [20, 30], [30, 30]]))], (9, 9))
    with pytest.raises(ValueError, match="empty"):
        regions.painted(np.zeros((2, 9, 9), int), (9, 9))
