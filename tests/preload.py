"""Imported by the fork server of a long test run, whose hundred children would each take seconds to get this far."""

import gc
import importlib
import logging

import numpy as np

from deepesd.days import Period
from deepesd.etccdi import YEARLY_INDICES
from deepesd.workflows.derive.task import yearly_index

gc.disable()  # until the package's own preload, which follows

for module in (
    "deepesd.workflows.run",
    "deepesd.training.fit",
    "torch._dynamo",  # by torch's optimizers
    "xclim.indices",
):
    importlib.import_module(module)

# Or numba would compile xclim's loop for spells anew in each worker that derives.
year = Period.parse("2001/2001").days("noleap")
yearly_index(YEARLY_INDICES["rx5day"], np.zeros((len(year), 2)), year, "noleap")

importlib.import_module("compliance_checker.suite").CheckSuite.load_all_available_checkers()
logging.getLogger().handlers.clear()  # xclim has added one, which would print the workers' lines among the tests' dots
