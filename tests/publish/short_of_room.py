"""Write one file under ever larger limits on its size, and print how each attempt ends.

A limit holds for the whole process, so this is a program of its own. With "brief", the limit is lifted once the
coordinates are written, as when another worker frees its space.
"""

import resource
import sys
from pathlib import Path

import netCDF4
import numpy as np

from deepesd.errors import WorkError
from deepesd.publish.writer import Coordinate, FileHeader, packed_file
from deepesd.storage import atomic

TIME, SITES = np.arange(400) + 0.5, np.arange(300.0)
VALUES = np.random.default_rng(0).normal(280, 5, (len(TIME), len(SITES))).astype("f4")
COORDINATES = [Coordinate("time", ("time",), TIME), Coordinate("site", ("site",), SITES)]
HEADER = FileHeader(attributes={}, coordinates=COORDINATES, name="tas", dims=("time", "site"), field_attributes={})


def limit_files_to(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def attempt(path, size, brief):
    limit_files_to(size)
    try:
        with atomic(path, durable=False) as part, packed_file(part, HEADER) as append:
            if brief:
                limit_files_to(resource.RLIM_INFINITY)
            append(VALUES)
    except WorkError as error:
        return "refused" if "no space" in str(error) and not path.exists() else str(error)
    finally:
        limit_files_to(resource.RLIM_INFINITY)
    with netCDF4.Dataset(path) as file:
        written = {"time": TIME, "site": SITES, "tas": VALUES}
        return "whole" if all(np.array_equal(file[name][:], values) for name, values in written.items()) else "wrong"


if __name__ == "__main__":
    for size in [*range(0, 60_000, 1500), 200_000, 10**6]:
        print(attempt(Path(sys.argv[1], f"{size}.nc"), size, brief=sys.argv[2] == "brief"))
