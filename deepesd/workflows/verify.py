"""`verify`: check an output root, on the workers if it is large."""

from os import PathLike
from pathlib import Path

from deepesd.compute.executor import Executor
from deepesd.errors import InputError
from deepesd.publish.verification import Verification, verify_files
from deepesd.recipe.sections import Cluster


def verify(
    root: str | PathLike[str], *, tables: str | PathLike[str] | None = None, workers: int | None = None
) -> Verification:
    """Check the checksums, metadata, time axes and values of published files.

    Parameters
    ----------
    root : str or path
        An output folder, or a folder below one.
    tables : str or path, optional
        A folder of official CMOR tables, whose vocabulary then says which ids are registered.
    workers : int, optional
        How many processes share the files. By default, one per CPU. A small output is checked without any.

    Returns
    -------
    Verification
        With the `errors` of the files, and `notes` that are no faults.

    Raises
    ------
    InputError
        If the folder holds no published file, or `workers` is under 1.

    Examples
    --------
    >>> deepesd.verify("deepesd-demo/results/output").ok
    True
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}: give 1 or more, or leave it out for one per CPU")
    with Executor(Cluster(workers=workers)) as executor:
        return verify_files(Path(root), Path(tables) if tables else None, executor)
