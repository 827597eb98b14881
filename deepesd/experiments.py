"""Where each CMIP era's historical run ends and its scenarios begin, and which run each scenario continues."""

from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase

from deepesd.days import day_of

SCENARIO_START = {"CMIP5": day_of(2006, 1, 1), "CMIP6": day_of(2015, 1, 1), "CMIP7": day_of(2022, 1, 1)}
EMISSION_DRIVEN_HISTORICAL = "esm-hist"
# By how a scenario's name starts: its era, and the run that it continues as a rule.
_SCENARIOS = {
    "rcp": ("CMIP5", "historical"),
    "esmrcp": ("CMIP5", "esmHistorical"),
    "ssp": ("CMIP6", "historical"),
    "esm-ssp": ("CMIP6", EMISSION_DRIVEN_HISTORICAL),
    "highres-future": ("CMIP6", "hist-1950"),
    "highressst-future": ("CMIP6", "highresSST-present"),
    "scen7-": ("CMIP7", "historical"),
    "esm-scen7-": ("CMIP7", "historical"),  # as the catalog calls the esm-hist of such a member
}
USUAL_PASTS = tuple(dict.fromkeys(past for _, past in _SCENARIOS.values()))
PASTS = ("hist*", "esm-hist*", "esmhist*", "highressst-present")  # globs over the runs that a scenario can continue


def _entry(experiment: str) -> tuple[str | None, str]:
    entries = (entry for start, entry in _SCENARIOS.items() if experiment.lower().startswith(start))
    return next(entries, (None, "historical"))


def era_of_scenario(experiment: str) -> str | None:
    """None for an experiment that is no scenario."""
    return _entry(experiment)[0]


def past_of(experiments: Collection[str], parents: Mapping[str, str], listed: Collection[str] = ()) -> str:
    """Name the run that these experiments continue: as `parents` says, as they name it, or as is usual.

    The usual one gives way to `historical` if only that is among the experiments that are `listed`, in lower case.
    """
    if list(experiments) == ["evaluation"]:
        return "evaluation"
    if stated := [parents[name] for name in experiments if name in parents]:
        return stated[0]
    usual = next((_entry(name)[1] for name in experiments if is_scenario(name)), "historical")
    if named := [name for name in (usual, *USUAL_PASTS) if name in experiments]:
        return named[0]
    return "historical" if "historical" in listed and usual.lower() not in listed else usual


def is_past(experiment: str) -> bool:
    return any(fnmatchcase(experiment.lower(), glob) for glob in PASTS)


def is_scenario(experiment: str) -> bool:
    return era_of_scenario(experiment) is not None


def is_emission_driven(experiment: str) -> bool:
    """Whether the model is given emissions of carbon dioxide, and not its concentration."""
    return experiment.lower().startswith("esm-")


def forcing_of(experiment: str) -> str:
    """Equal for scenarios that stand for one future, such as rcp85 and ssp585, or scen7-h and esm-scen7-h."""
    if era_of_scenario(experiment) == "CMIP7":
        return experiment.lower().removeprefix("esm-")
    return experiment[-2:] if is_scenario(experiment) else experiment


def experiment_on(day: int, experiment: str) -> str:
    """Before a scenario starts, its days are those of the historical run."""
    era = era_of_scenario(experiment)
    return _entry(experiment)[1] if era and day < SCENARIO_START[era] else experiment
