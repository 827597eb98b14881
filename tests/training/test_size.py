import subprocess
import sys

import pytest

from deepesd.errors import InputError
from deepesd.training.downscaler import Head, build
from deepesd.training.entry import check_size
from deepesd.training.settings import Network
from deepesd.training.size import training_bytes
from tests.conftest import ROOT
from tests.training.helpers import problem

pytestmark = pytest.mark.slow

EUROPE = (15, 22, 22)


@pytest.mark.parametrize(
    ("keys", "sites", "advised"),
    [
        ({}, 100_000, True),
        ({}, 3258, False),
        ({"rank": 256}, 100_000, False),
        ({"architecture": "cnn-dense"}, 1_000_000, False),  # its 50 hidden units are a low rank already
        ({"architecture": "unet-full"}, 100_000, False),
        ({"architecture": "glm4"}, 100_000, False),
    ],
)
def test_rank_is_suggested_where_it_would_save_much(caplog, keys, sites, advised):
    check_size(Network(variables=("tas",), **keys), EUROPE, sites)
    assert len(caplog.records) == advised
    assert ("`rank: 128` would shrink the output layer from 2,048 MB to 104 MB" in caplog.text) == advised


def test_a_refusal_names_the_way_out():
    with pytest.raises(InputError, match="`rank: 128` would shrink"):
        check_size(Network(variables=("tas",)), EUROPE, 1_000_000)
    check_size(Network(variables=("tas",), rank=128), EUROPE, 1_000_000)
    with pytest.raises(InputError, match="lower `rank`"):
        check_size(Network(variables=("tas",), rank=2000), EUROPE, 1_000_000)
    with pytest.raises(InputError, match="remove `single_site`"):
        check_size(Network(variables=("tas",), single_site=True), EUROPE, 100_000)


@pytest.mark.parametrize("architecture", ["cnn10", "cnn-dense"])
def test_the_counted_weights_are_those_that_are_built(architecture):
    data, network = (
        problem(grid=(15, 16)),
        Network(variables=("tas",), architecture=architecture, rank=3, kernel_size=5),
    )
    design = network.design
    built = build(design, data, Head(network, data.targets))
    counted = design.convolution_weights(2) + design.dense_weights(10 * 3 * 4, 2 * 28)
    assert counted == sum(values.numel() for values in built.parameters() if values.ndim > 1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_the_estimate_is_near_the_peak_of_a_real_fit(tmp_path):
    script = """
import pathlib, re, sys
from tests.training.helpers import fit, problem
data = problem(days=40, grid=(22, 22), target=(60, 100))
fit(pathlib.Path(sys.argv[1]), data, training={"max_epochs": 2})
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True, cwd=ROOT)
    estimate = training_bytes(Network(variables=("tas",)), (2, 22, 22), 5998)
    assert estimate == pytest.approx(1024 * int(run.stdout), rel=0.3)
