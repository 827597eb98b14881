"""The revision of each stage, so that no stored result outlives a fix of the code that made it.

Raise a stage's number when a change makes it give other values. `tests/test_revisions.py` pins what each gives.
"""

REVISIONS = {
    "reading": 1,  # files to regridded values. Models and files are kept if their inputs are then read as before
    "screening": 1,  # those values to findings
    "training": 1,  # those values to a model folder. Every model is trained again
    "downscaling": 1,  # harmonizing, the signal and sampling. Files are kept if their values come out as before
    "deriving": 1,  # monthly means and yearly indices
    "scoring": 1,
    "reports": 2,
}
_FIRST_READER = "0c3c13d0f8cd134716cb955d9fb30263"  # what records and model cards call revision 1 of the reading


def raised(*stages: str) -> list[tuple[str, int]]:
    """List the stages that are past their first revision, so that a fingerprint gains nothing from the others."""
    return [(stage, REVISIONS[stage]) for stage in stages if REVISIONS[stage] > 1]


def reader_version() -> str:
    """Name the revision of the reading, as records, model cards and the cache know it."""
    return f"revision {REVISIONS['reading']}" if raised("reading") else _FIRST_READER


def downscaler_version() -> str:
    """Name the revisions of the reading and of the downscaling, as the record of a daily file knows them."""
    return f"{reader_version()}, downscaling {REVISIONS['downscaling']}" if raised("downscaling") else reader_version()


def has_todays_downscaling(version: str) -> bool:
    """Say whether only the reading can have been revised since `downscaler_version` was this."""
    return version.partition(", ")[2] == downscaler_version().partition(", ")[2]
