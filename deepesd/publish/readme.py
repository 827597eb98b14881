"""The README in an output's root, for those who receive it without its recipe."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from deepesd.read.store import attributes_of
from deepesd.storage import digest, write_json, write_text

if TYPE_CHECKING:
    from deepesd.publish.records import Record

README, SKILL = "README.md", "skill.json"
_MARK = "<!-- deepesd renews this file with the catalog. Remove this line to keep your own changes. "
_FORMAT_VERSION = 1
_MOST_FINDINGS = 20
_SAMPLINGS = {
    "deterministic": "Values are expected values, so they vary less than the weather, and their extremes are too mild.",
    "weather": "Values are random weather that holds together in space, in time and between variables.",
    "coherent": "Values are drawn at random, and hold together in space but less from day to day.",
}
_SIGNALS = {
    "network": "The change is the network's own, which is often too small a warming.",
    "anchored": "The slow change follows the warming of the GCM's predictors.",
    "driver": "The mean changes as that of the GCM's own variable does, by construction.",
    "quantile-delta": "Each quantile changes as that of the GCM's own variable does, by construction.",
}


def keep_skill(root: Path, by_model_hash: Mapping[str, Mapping[str, str]]) -> None:
    """Note how well each model predicts each of its variables on days that it has not seen."""
    write_json(root / SKILL, {"format_version": _FORMAT_VERSION, "models": _skill(root) | dict(by_model_hash)})


def _skill(root: Path) -> dict[str, Mapping[str, str]]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((root / SKILL).read_text(encoding="utf-8"))["models"])
    return {}


def write_readme(root: Path, records: Sequence["Record"], withdrawn: Mapping[str, Mapping[str, str]]) -> None:
    """Describe the listed files, unless the README does so already or is the user's own."""
    first_line = f"{_MARK}{digest([record.sha256 for record in records], withdrawn, _skill(root))} -->"
    with suppress(FileNotFoundError):
        present = (root / README).read_text(encoding="utf-8", errors="replace")
        if present.startswith(first_line) or not present.startswith(_MARK):
            return
    # One file tells of all those of its member, variable and method.
    keys = ("version", "esd_method_id", "training_id", "variable_id", "member")
    samples = {tuple(each.facets[key] for key in keys): each for each in records if each.facets["frequency"] == "day"}
    described = [attributes_of(root / record.path) | record.facets for record in samples.values()]
    parts = [
        _contents(records, withdrawn),
        _opening(),
        _methods(described, _skill(root)),
        _limits(described),
        _terms(described),
    ]
    write_text(root / README, "\n".join([first_line, *(line for part in parts for line in part)]) + "\n")


def _distinct(rows: Iterable[Mapping[str, str]], key: str) -> str:
    return ", ".join(dict.fromkeys(str(row[key]) for row in rows if row.get(key)))


def _contents(records: Sequence["Record"], withdrawn: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    every = [record.facets for record in records]
    yield f"# Downscaled climate projections: {_distinct(every, 'project_id')}, {_distinct(every, 'domain_id')}"
    yield "\n| Version | Step | Variables | Driving runs | Experiments | Realizations | Files |\n|" + "---|" * 7
    for version, frequency in sorted({(facets["version"], facets["frequency"]) for facets in every}):
        own = [facets for facets in every if (facets["version"], facets["frequency"]) == (version, frequency)]
        years: dict[str, list[str]] = {}
        for facets in own:
            years.setdefault(facets["driving_experiment_id"], []).extend(
                end[:4] for end in facets["time_range"].split("-")
            )
        spans = ", ".join(f"{name} {min(ends)}-{max(ends)}" for name, ends in years.items())
        realizations = len({facets["realization"] for facets in own})
        cells = [
            version,
            frequency,
            _distinct(own, "variable_id"),
            _distinct(own, "member"),
            spans,
            realizations,
            len(own),
        ]
        yield f"| {' | '.join(map(str, cells))} |"
    for version, why in withdrawn.items():
        yield f"\nVersion {version} was withdrawn on {why['date']}: {why['reason']}"


def _opening() -> Iterator[str]:
    yield "\n## Open it\n\nThe files are CF NetCDF, in K and kg m-2 s-1. In this folder, with the package deepesd:\n"
    yield '```python\nimport deepesd\ntree = deepesd.open_ensemble(".")\nprint(tree)\n```\n'
    yield "`sha256sum -c SHA256SUMS` or `deepesd verify .` checks a copy. `deepesd export . --at LON,LAT -o place.csv`"
    yield "gives one place's series, and `--station ID` a station's. An index such as `tasminLtM2` counts the days with"
    yield "tasmin under -2 degrees. After `deepesd catalog refresh .`, intake-esm can open `catalog.json` here."


def _methods(described: list[dict[str, str]], skill: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    yield "\n## Method and skill\n\nA statistical model learnt local daily weather from the large-scale fields of a"
    yield "reanalysis. It was then given those of each GCM."
    # The evaluation run has no signal, so it speaks for its method only where there is no other.
    ordered = sorted(described, key=lambda each: each["driving_experiment_id"] != "evaluation")
    methods = {(each["variable_id"], each["esd_method_id"], each["version"]): each for each in ordered}
    for (variable, method, version), each in methods.items():
        sampling = _SAMPLINGS.get(each.get("deepesd_sampling", ""), "Values are drawn at random, each site on its own.")
        signal = _SIGNALS.get(each.get("deepesd_signal", "network").partition(",")[0], "")
        scores = skill.get(each.get("deepesd_model_hash", ""), {}).get(variable, "No held-out skill was recorded.")
        yield f"\n**{variable}, {method}, {version}.** Learnt from {each.get('deepesd_trained_on')}."
        if each.get("deepesd_harmonization", "none") != "none":
            yield "Each GCM's fields were first matched to the reanalysis's climate."
        yield from (sampling, signal, scores)


def _limits(described: list[dict[str, str]]) -> Iterator[str]:
    yield "\n## Findings and limits\n"
    findings = dict.fromkeys(each.get("deepesd_findings", "") for each in described)
    noted = [text for text in findings if text not in ("", "none")]
    yield from (f"- Found in the inputs: {text}" for text in noted[:_MOST_FINDINGS])
    if len(noted) > _MOST_FINDINGS:
        yield "- There are more, in each file's attribute `deepesd_findings`."
    if set(findings) == {"none"}:
        yield "- The screening of the GCMs and the reanalysis found nothing."
    if (months := _distinct(described[:1], "months")) and len(months.split()) < 12:
        yield f"- The files hold only the months {months}."
    gcms = {each["driving_source_id"] for each in described if each["driving_experiment_id"] != "evaluation"}
    yield f"- The number of GCMs is {len(gcms)}. Realizations show weather, and not the uncertainty of the change."
    yield "- A GCM's days and years do not match the observed ones. Compare periods of twenty years or more."
    yield "- Combine variables only within one driving run, experiment and realization."
    yield "- Skill in today's climate does not prove skill in a warmer one, and a GCM's faults in the change remain."


def _terms(described: list[dict[str, str]]) -> Iterator[str]:
    yield "\n## Licence and citation\n"
    yield f"- Licence: {_distinct(described, 'license') or 'none is stated; ask the contact'}"
    yield f"- Contact: {_distinct(described, 'contact')}"
    year = max((each.get("creation_date", "")[:4] for each in described), default="")
    title = f"{_distinct(described, 'project_id')} {_distinct(described, 'domain_id')} downscaled climate projections"
    yield f"- Cite as: {_distinct(described, 'institution')} ({year}): {title}, {_distinct(described, 'version')}."
    yield f"- The method: {_distinct(described, 'references')}"
    yield f"- Cite the driving data too, whose own terms of use apply: {_distinct(described, 'member')}."
    yield "  Each file names them in `deepesd_source_versions` and `deepesd_source_tracking_ids`."
    yield "- Credit the reanalysis and the observations, which each file names in `training`."
