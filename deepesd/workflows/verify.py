"""`verify`: check an output root, on the workers if it is large."""

from os import PathLike
from pathlib import Path

from deepesd.compute.sharing import shared_work
from deepesd.errors import InputError
from deepesd.publish.verification import Verification, check_files, published_files
from deepesd.recipe.sections import Cluster

_WORTH_WORKERS = 200 * 2**20  # bytes; less is checked in a few seconds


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
    return verify_on(Cluster(workers=workers), Path(root), Path(tables) if tables else None)


def verify_on(cluster: Cluster, root: Path, tables: Path | None) -> Verification:
    paths = published_files(root)
    size = sum(path.stat().st_size for path in paths if path.is_file())
    with shared_work(cluster, is_large=len(paths) > 1 and size > _WORTH_WORKERS) as work:
        return check_files(root, paths, tables, work.map)
