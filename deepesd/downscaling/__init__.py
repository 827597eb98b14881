"""The main path, from cached predictors to published files. `job.py` holds the method in order."""
