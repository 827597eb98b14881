import numpy as np
import pytest

from deepesd import InputError
from deepesd.compute.executor import HERE
from deepesd.downscaling.cache import PredictorCache, Regridding
from deepesd.read.header import inspect
from deepesd.read.series import assign, by_preference
from deepesd.read.store import Asset
from tests.read.test_plausibility import rain, write_cut


def cached_a_file_a_day(dataset, folder):
    write_cut(dataset, folder, 1)
    headers = [inspect(Asset(str(path)), ["pr"])[0][0] for path in sorted(folder.glob("*.nc"))]
    file_slices = assign(by_preference(headers), ["pr"], np.concatenate([header.time.days for header in headers]))
    cache = PredictorCache(folder / "cache", Regridding(headers[0].layout.grid, "nearest", 0.3), file_slices)
    HERE.values("reading", cache.reading(file_slices))
    return [float(entry.read("values").max()) * 86400 for entry, _ in cache.cached_days(file_slices)]


def test_a_nearly_dry_day_in_a_file_of_its_own_is_read(tmp_path):
    peaks = cached_a_file_a_day(rain("2000-01-01/2000-01-03", [25, 0.3, 12], 100), tmp_path)
    assert peaks == pytest.approx([25, 0.3, 12], rel=1e-5)


@pytest.mark.parametrize("peak", [0.02, 9e4])
def test_false_units_are_found_across_such_files(tmp_path, peak):
    with pytest.raises(InputError, match="implausibl"):
        cached_a_file_a_day(rain("2000-01", peak), tmp_path)
