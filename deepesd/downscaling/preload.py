"""Imported by the fork server alone: all that workers need, so that each starts with it."""

import gc
import importlib

gc.disable()  # the libraries make many objects as they load, and free none

for module in ("distributed", "deepesd.compute.worker", "deepesd.downscaling.job"):
    importlib.import_module(module)  # by name, as a linter would remove imports that look unused

gc.freeze()  # a collection would touch them, and so copy their pages into every worker
gc.enable()
