"""Imported by the fork server of a long test run, whose hundred children would each take seconds to get this far."""

import gc
import importlib
import logging

gc.disable()  # until the package's own preload, which follows

for module in (
    "deepesd.workflows.run",
    "deepesd.training.fit",
    "torch._dynamo",  # by torch's optimizers
    "xclim.indices",
):
    importlib.import_module(module)

importlib.import_module("compliance_checker.suite").CheckSuite.load_all_available_checkers()
logging.getLogger().handlers.clear()  # xclim has added one, which would print the workers' lines among the tests' dots
