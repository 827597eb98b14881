"""The real intake-esgf, against a stand-in for ESGF."""

import json
import shutil

import pytest

from deepesd import plan, verify
from deepesd.read import remote
from tests.helpers import deepesd
from tests.project import Project, training_data
from tests.workflows.esgf import serving_esgf

pytestmark = pytest.mark.slow
RUNS = [("historical", "1990/1999"), ("historical", "2000/2003"), ("historical", "2004/2005"), ("ssp585", "2015/2016")]


@pytest.fixture(scope="module")
def stock(once):
    def fill(folder):
        site = Project(folder, folder)
        for run in RUNS:
            for name in ("ta", "psl", "tas", "pr"):
                site.file(name, *run, member="r2i1p1f1", version="v20190101")
        site.file("ta", *RUNS[1], member="r2i1p1f1", version="v20180101")  # superseded
        site.file("ta", *RUNS[1], member="r2i1p1f1", version="v20300101")  # retracted
        site.file("ta", *RUNS[1], member="r1i1p1f1", version="v20190101")
        site.gcm("B", [RUNS[1], RUNS[3]], member="r1i1p1f1", version="v20190101")

    return once("esgf", fill) / "archive"


@pytest.fixture
def esgf(stock, tmp_path, monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME"):  # intake-esgf keeps its logs there
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    monkeypatch.setattr(remote, "TIMEOUT", 0.5)
    with serving_esgf(stock) as index:
        yield index


@pytest.fixture
def wanting(project):
    project.content["ensemble"] |= {"experiments": {"historical": "2003/2005", "ssp585": "2015"}}
    project.content["ensemble"]["select"] = {"source_id": ["A", "B"]}
    return project


def fetch(project, esgf, *options, expect=0):
    return deepesd("fetch", project.path, "--index", esgf.url, *options, expect=expect)


def downloaded(project):
    return sorted(path for path in project.archive.rglob("*") if path.is_file())


def test_it_takes_only_what_is_needed_and_only_once(wanting, esgf, stock):
    said = fetch(wanting, esgf, "--dry-run").stdout
    assert "A_r2i1p1f1: 6 files" in said
    assert "B_r1i1p1f1 lacks ta850 in historical, 2004 to 2005" in said
    assert downloaded(wanting) == []

    fetch(wanting, esgf)
    assert {path.parent.name for path in downloaded(wanting)} == {"v20190101"}
    assert [path.name[:2] + path.name[-20:-16] for path in downloaded(wanting)] == [
        *("ps2000", "ps2004", "ta2000", "ta2004", "ps2015", "ta2015")
    ]
    assert all(path.read_bytes() == (stock / "v20190101" / path.name).read_bytes() for path in downloaded(wanting))
    assert [member["id"] for member in plan(wanting.recipe()).members] == ["A_r2i1p1f1"]

    downloaded(wanting)[0].unlink()
    assert "To download: 1 files" in fetch(wanting, esgf).stdout
    assert "A_r2i1p1f1: all at hand" in fetch(wanting, esgf).stdout


def test_faults_of_the_index_and_of_a_node_are_got_round(wanting, esgf, stock, tmp_path):
    esgf.faults = {2: "503"}
    damaged = shutil.copytree(stock, tmp_path / "damaged")
    for path in damaged.rglob("ta_*.nc"):
        path.write_bytes(path.read_bytes()[::-1])
    esgf.nodes[0].RequestHandlerClass.keywords["directory"] = damaged
    esgf.nodes[0].faults = {1: "stall", 2: "cut", 3: "closed", 4: "503"}
    fetch(wanting, esgf)
    assert len(downloaded(wanting)) == 6
    assert all(path.read_bytes() == (stock / "v20190101" / path.name).read_bytes() for path in downloaded(wanting))


def test_a_download_that_broke_off_goes_on_and_never_looks_whole(wanting, esgf):
    esgf.nodes[0].faults, esgf.nodes[1].failures = dict.fromkeys(range(1, 99), "closed"), 99
    assert "was not downloaded" in fetch(wanting, esgf, expect=1).stderr
    assert {path.suffix for path in downloaded(wanting)} == {".partial"}
    esgf.nodes[0].faults, esgf.nodes[0].seen = {}, []
    fetch(wanting, esgf)
    assert [path.suffix for path in downloaded(wanting)] == [".nc"] * 6
    assert all("Range" in headers for _, headers in esgf.nodes[0].seen)


def test_silence_nothing_and_everything_are_told_apart(wanting, esgf):
    wanting.content["ensemble"]["select"] = {"source_id": "NONE"}
    assert "NONE lacks everything" in fetch(wanting, esgf, expect=2).stdout
    del wanting.content["ensemble"]["select"]
    assert "{source_id: [A]}" in fetch(wanting, esgf, expect=2).stderr
    esgf.faults = dict.fromkeys(range(999), "stall")
    assert "no ESGF index answers" in fetch(wanting, esgf, expect=1).stderr
    assert downloaded(wanting) == []


def test_a_servers_names_stay_in_the_folder(wanting, esgf):
    for doc in esgf.docs:
        if doc["type"] == "File":
            doc["title"] = f"../../../../../../../../{doc['title']}"
    fetch(wanting, esgf)
    assert len(downloaded(wanting)) == len(list(wanting.folder.parent.rglob("*.nc"))) == 6


def test_the_requests_for_era5(tmp_path):
    deepesd("init", tmp_path)
    settings = [
        "ensemble=null",
        "months=[12,1,2]",
        "periods={train: 1990-12/1993-02}",
        "predictors.variables=[psl, zg500]",
    ]
    said = deepesd("fetch", tmp_path / "recipe.yaml", "--workdir", tmp_path, *(f"--set={each}" for each in settings))
    compile(said.stdout[said.stdout.index("import json") :], "as printed", "exec")
    requests = json.loads((tmp_path / "cds-requests.json").read_text())["requests"]
    assert [each["request"]["month"] for each in requests[:4]] == [["12"], *[["01", "02", "12"]] * 2, ["01", "02"]]
    assert requests[-1] == {
        "dataset": "derived-era5-pressure-levels-daily-statistics",
        "request": {
            "product_type": "reanalysis",
            "variable": ["geopotential"],
            "pressure_level": ["500"],
            "year": "1993",
            "month": ["01", "02"],
            "day": [f"{day:02d}" for day in range(1, 32)],
            "daily_statistic": "daily_mean",
            "time_zone": "utc+00:00",
            "frequency": "6_hourly",
            "area": [48, -14, 32, 8],
        },
        "target": str(tmp_path / "data" / "era5" / "era5_zg500_1993-01-02.nc"),
    }


def test_from_an_empty_folder_to_verified_files(esgf, tmp_path):
    training_data(tmp_path)
    folder = tmp_path / "new: project"
    sources = ["--reanalysis", tmp_path / "reanalysis", "--observations", tmp_path / "observations"]
    deepesd("init", folder, *sources, "--catalog", folder / "gcms")
    settings = ["ensemble.select={source_id: A}", "ensemble.experiments={historical: 2001/2005, ssp585: 2015/2016}"]
    settings += ["models.tas.architecture=glm1", "models.pr.architecture=glm1", "periods.folds=2", "cluster.workers=1"]
    arguments = [folder / "recipe.yaml", "--workdir", folder / "work", *(f"--set={each}" for each in settings)]
    assert "The reanalysis is complete" in deepesd("fetch", *arguments, "--index", esgf.url).stdout
    assert "Still yours to fill in, under `publish`: project, domain_id" in deepesd("plan", *arguments).stdout
    deepesd("run", *arguments)
    assert verify(folder / "work" / "output").files == 6
