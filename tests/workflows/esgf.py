"""A stand-in on loopback for ESGF's Solr index and two data nodes, made from a folder of CMIP6 files."""

import hashlib
import json
from contextlib import ExitStack, contextmanager
from urllib.parse import parse_qs, urlsplit

from tests.read.server import serving

PAGE = 3
NOT_FACETS = {"format", "offset", "limit", "distrib"}


def documents(folder, nodes):
    datasets, files = {}, []
    for path in sorted(folder.rglob("*.nc")):
        variable, table, source, experiment, member, grid, _ = path.name.split("_")
        facets = {"project": "CMIP6", "mip_era": "CMIP6", "activity_drs": "CMIP", "institution_id": "INST"}
        facets |= {"source_id": source, "experiment_id": experiment, "member_id": member, "table_id": table}
        facets |= {"variable_id": variable, "grid_label": grid}
        version = path.parent.name
        common = {name: [value] for name, value in facets.items()}
        common |= {"version": version[1:], "latest": version != "v20180101", "retracted": version == "v20300101"}
        for number, node in enumerate(nodes):
            name = ".".join([*list(facets.values())[1:], version]) + f"|node{number}"
            datasets[name] = common | {"type": "Dataset", "id": name, "data_node": f"node{number}"}
            file = {"type": "File", "dataset_id": name, "title": path.name, "size": path.stat().st_size}
            file |= {"checksum": [hashlib.sha256(path.read_bytes()).hexdigest()], "checksum_type": ["SHA256"]}
            file["url"] = [f"{node.url}/{path.relative_to(folder)}|application/netcdf|HTTPServer"]
            file["directory_format_template_"] = ["%(root)s/%(source_id)s/%(version)s"]
            files.append(common | file)
    return [*datasets.values(), *files]


def answer_to(path, docs):
    query = parse_qs(urlsplit(path).query)
    for facet in query.keys() - NOT_FACETS:
        docs = [doc for doc in docs if {*map(str, listed(doc.get(facet)))} & {*query[facet]}]
    start = int(query.get("offset", [0])[0])
    return json.dumps(
        {"response": {"numFound": len(docs), "start": start, "docs": docs[start : start + PAGE]}}
    ).encode()


def listed(value):
    return value if isinstance(value, list) else [value]


@contextmanager
def serving_esgf(folder):
    """Yield the index. Its `nodes` serve the files, and its `docs` are what it lists."""
    with ExitStack() as stack:
        index, *nodes = (stack.enter_context(serving(folder)) for _ in range(3))
        index.nodes, index.docs = nodes, documents(folder, nodes)
        index.search = lambda path: answer_to(path, index.docs)
        yield index
