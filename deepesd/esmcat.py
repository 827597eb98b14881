"""Write intake-esm catalogs: of an input archive, and of our own output."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from deepesd.storage import packaged, write_json, write_text

FORMAT_VERSION = 1


def descriptor(columns: Sequence[str]) -> dict[str, Any]:
    content = json.loads((packaged("catalogs") / "descriptor.json").read_text())
    facets = [column for column in columns if column not in ("path", "format")]
    content["attributes"] = [{"column_name": column, "vocabulary": ""} for column in facets]
    apart = [column for column in facets if column not in ("variable_id", "time_range")]
    content["aggregation_control"]["groupby_attrs"] = apart
    return content


def write_catalog(path: Path, rows: Sequence[dict[str, str]], description: str) -> None:
    """Write `path` and the CSV beside it. A column that is empty throughout is left out."""
    columns = [name for name in rows[0] if name == "time_range" or any(row[name] for row in rows)]
    table = io.StringIO()
    writer = csv.DictWriter(table, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    csv_path = path.absolute().with_suffix(".csv")
    write_text(csv_path, table.getvalue())
    content = descriptor(columns)
    # intake-esm cannot group by a column that only some rows fill.
    grouping = content["aggregation_control"]
    grouping["groupby_attrs"] = [name for name in grouping["groupby_attrs"] if all(row[name] for row in rows)]
    if any(row["path"].endswith(".zarr") for row in rows):
        content["assets"] = {"column_name": "path", "format_column_name": "format"}
    # Absolute, since intake-esm tries a relative name in the working folder first.
    content |= {"id": path.stem, "description": description, "catalog_file": str(csv_path)}
    write_json(path, content | {"deepesd_format_version": FORMAT_VERSION})
