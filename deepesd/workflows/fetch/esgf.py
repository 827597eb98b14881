"""Search ESGF through intake-esgf, whose makers follow the changes of its indexes."""

import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from deepesd.catalog.members import Member, dates_in_name
from deepesd.catalog.missing import Facets
from deepesd.catalog.table import column_rules
from deepesd.days import Period
from deepesd.errors import InputError, WorkError
from deepesd.read import remote

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """The newest version of one variable of one run, on all the nodes that hold it."""

    member: Member
    experiment: str
    variable: str
    table: str
    grid_label: str
    ids: tuple[str, ...]  # one for each node
    variable_facet: str  # what its project calls the variable

    @property
    def version(self) -> str:
        return "v" + self.ids[0].partition("|")[0].rpartition(".")[2].removeprefix("v")


@dataclass(frozen=True, kw_only=True)
class RemoteFile:
    name: str
    size: int
    checksum: str
    checksum_type: str
    urls: tuple[str, ...]  # of its replicas
    dates: Period | None


class Esgf:
    """The indexes of intake-esgf's own configuration, or else these Solr nodes."""

    def __init__(self, nodes: Sequence[str] = ()) -> None:
        try:
            import intake_esgf
            from intake_esgf.core import SolrESGFIndex
        except ImportError as error:
            raise InputError(f"searching ESGF needs intake-esgf ({error}): install the `fetch` extra") from error
        with warnings.catch_warnings(action="ignore"):
            self._catalog: Any = intake_esgf.ESGFCatalog()
        self._projects = {name.upper() for name in intake_esgf.supported_projects()}
        if nodes:
            self._catalog.indices = [SolrESGFIndex(node, distrib=True) for node in nodes]
            for index, node in zip(self._catalog.indices, nodes, strict=True):
                index.url = node.rstrip("/").removesuffix("/esg-search") if remote.is_http(node) else index.url
        for index in self._catalog.indices:
            index.session = _patient_session()

    def datasets(self, facets: Facets, like: Member, experiment: str) -> list[Dataset]:
        """Search for the latest datasets that are not retracted. `like` gives their members' era."""
        from intake_esgf.exceptions import NoSearchResults

        if str(facets["project"]) not in self._projects:
            raise InputError(f"this intake-esgf does not know {facets['project']}: a newer one needs Python 3.12")
        with _as_older_pandas(), warnings.catch_warnings(record=True, action="always") as caught:
            try:
                rows = self._catalog.search(quiet=True, **facets).df.to_dict("records")
            except NoSearchResults:
                rows = []
        self._note_silence([str(each.message) for each in caught if "failed to return" in str(each.message)])
        return [_dataset(row, like, experiment) for row in rows]

    def files(self, dataset: Dataset) -> list[RemoteFile]:
        """List a dataset's files, each with all its replicas."""
        import requests
        from intake_esgf.exceptions import NoSearchResults

        by_name: dict[str, list[dict[str, Any]]] = {}
        silent = []
        for index in self._catalog.indices:
            try:
                for entry in index.get_file_info(list(dataset.ids), **{dataset.variable_facet: dataset.variable}):
                    by_name.setdefault(PurePosixPath(entry["path"]).name, []).append(entry)
            except NoSearchResults:
                continue
            except requests.RequestException:
                silent.append(f"{index} failed to return a response")
        self._note_silence(silent)
        return [_file(name, copies) for name, copies in sorted(by_name.items())]

    def _note_silence(self, complaints: list[str]) -> None:
        """An index that does not answer must not pass for one that has nothing."""
        if len(complaints) >= len(self._catalog.indices):
            raise WorkError(f"no ESGF index answers ({complaints[0]}). Try again later, or name another with --index")
        for complaint in complaints:
            log.warning("%s", complaint)


def _patient_session() -> Any:
    """intake-esgf's own would wait for ever, try nothing again, and answer from a cache."""
    import requests
    from urllib3 import Retry

    session = requests.Session()
    retry = Retry(len(remote.PAUSES), backoff_factor=remote.PAUSES[0], status_forcelist=(429, 500, 502, 503, 504))
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
    session.request = partial(session.request, timeout=remote.TIMEOUT)  # type: ignore[method-assign]
    return session


@contextmanager
def _as_older_pandas() -> Iterator[None]:
    """The intake-esgf for Python 3.11 puts lists into a column of text, which pandas 3 refuses."""
    with pd.option_context("future.infer_string", False):
        yield


def _dataset(row: dict[str, Any], like: Member, experiment: str) -> Dataset:
    def stated(role: str) -> str:
        return next((row[name] for name in column_rules()["roles"][role] if isinstance(row.get(name), str)), "")

    member = like
    if not like.rcm_id:  # a regional run is only ever searched for by its whole name
        era = "CMIP7" if like.era == "CMIP7" else ""
        member = Member(stated("source_id"), stated("member_id"), mip_era=era, emission_driven=like.emission_driven)
    return Dataset(
        member=member,
        experiment=experiment,
        variable=stated("variable_id"),
        table=stated("table_id"),
        grid_label=stated("grid_label"),
        ids=tuple(row["id"]),
        variable_facet="variable_id" if "variable_id" in row else "variable",
    )


def _file(name: str, copies: list[dict[str, Any]]) -> RemoteFile:
    first = copies[0]
    urls = [url for copy in copies for url in copy.get("HTTPServer", ()) if remote.is_http(url)]
    return RemoteFile(
        name=name,
        size=int(first["size"]),
        checksum=str(first["checksum"]).lower(),
        checksum_type=re.sub(r"\W", "", str(first["checksum_type"])).lower(),
        urls=tuple(dict.fromkeys(urls)),
        dates=dates_in_name(name),
    )
