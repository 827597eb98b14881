"""Find which members ESGF can complete, and which of their files are not at hand."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from deepesd.catalog.members import Member, Row, by_member, variable_names
from deepesd.catalog.missing import Missing, esgf_searches
from deepesd.catalog.search import search
from deepesd.catalog.table import column_rules
from deepesd.days import SHORT_RUN, Period, month_count_of, year_and_month
from deepesd.errors import InputError, RecipeError
from deepesd.experiments import era_of_scenario, is_emission_driven, is_scenario, past_of
from deepesd.inputs.gcm import catalog_table
from deepesd.inputs.model_status import planned_models
from deepesd.progress import counted
from deepesd.read.remote import is_remote
from deepesd.readable import size_in_words
from deepesd.recipe.schema import Recipe, required
from deepesd.recipe.sections import Ensemble
from deepesd.variables import lookup
from deepesd.workflows.fetch.esgf import Dataset, Esgf, RemoteFile

_LEVELS_OF_DAY = (1000, 850, 700, 500, 250, 100, 50, 10)  # hPa; any other is in the table Eday
_SAFE_NAME = r"[A-Za-z0-9][\w.+-]{0,200}"


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What the recipe asks of each member."""

    ensemble: Ensemble
    channels: tuple[str, ...]  # the predictors, and the GCM's own variables that a signal follows
    months: tuple[int, ...]
    reference: Period

    @classmethod
    def of(cls, recipe: Recipe) -> "Needs":
        models = planned_models(recipe, problems=[])[0]
        channels = [channel for model in models for channel in model.predictors.channels]
        channels += [name for model in models if model.section.signal_kind.follows_gcm for name in model.variables]
        return cls(
            ensemble=required(recipe.ensemble, "ensemble", "to say which runs to fetch"),
            channels=tuple(dict.fromkeys(channels)),
            months=models[0].predictors.months,
            reference=models[0].predictors.reference,
        )

    def month_counts(self, member: Member) -> dict[str, np.ndarray]:
        """Give the months that are wanted of each experiment, the past first. It includes the reference period."""
        periods = {name: period for name, period in self.ensemble.experiments.items() if member.could_run(name)}
        past = past_of(periods, self.ensemble.parents)
        wanted = {past: self._counts(self.reference)}
        for name, period in periods.items():
            wanted[name] = np.union1d(wanted.get(name, []), self._counts(period)).astype(int)
        return wanted

    def _counts(self, period: Period) -> np.ndarray:
        return np.unique(month_count_of(period.days("standard", self.months)))


@dataclass
class Offer:
    """What one member still needs from ESGF, or what ESGF lacks too."""

    member: Member
    files: dict[Path, RemoteFile] = field(default_factory=dict)
    lacking: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if self.lacking:
            return f"{self.member.id} lacks {'; '.join(self.lacking)}"
        size = size_in_words(sum(file.size for file in self.files.values()))
        return f"{self.member.id}: {len(self.files)} files, {size}" if self.files else f"{self.member.id}: all at hand"


def find_offers(recipe: Recipe, nodes: Sequence[str] = ()) -> tuple[list[Offer], bool]:
    """Search for the recipe's members. Also say whether the recipe names them, or ESGF's whole stock is listed."""
    needs, esgf = Needs.of(recipe), Esgf(nodes)
    folder, held = _download_folder(needs.ensemble), _at_hand(needs.ensemble)
    offers: dict[Member, Offer] = {}
    searches = list(_searches(needs.ensemble, held))
    for like, sources, variants in searches:
        stock = _stock(esgf, needs, like)
        members = [each for each in stock if _matches(each.source_id, sources) and _matches(each.member_id, variants)]
        for gcm in counted("listing the files", sorted({member.source_id for member in members})):
            own = sorted((member for member in members if member.source_id == gcm), key=_variant_order)
            tried = []
            for member in own:
                tried.append(_offer(esgf, needs, stock[member], held.get(member, []), folder))
                if not variants and not tried[-1].lacking:  # one run of each GCM, unless the recipe asks for others
                    break
            if not variants:
                tried = [min(tried, key=lambda offer: len(offer.lacking))]
            offers |= {offer.member: offer for offer in tried}
        if like.source_id and not members:
            named = replace(like, mip_era="")
            offers[named] = Offer(named, lacking=["everything: ESGF has no such run of these experiments"])
    # With scenarios of several eras, a GCM is looked for in each.
    known = {member.source_id for member in offers if member.member_id}
    listed = [offer for member, offer in offers.items() if member.member_id or member.source_id not in known]
    return listed, all(sources for _, sources, _ in searches)


def _download_folder(ensemble: Ensemble) -> Path:
    for catalog in ensemble.catalogs:
        path = Path(catalog.path)
        if catalog.path and not is_remote(catalog.path) and (path.is_dir() or not (path.exists() or path.suffix)):
            return path
    raise RecipeError("add a folder to ensemble.catalogs, for the files to be downloaded into")


def _at_hand(ensemble: Ensemble) -> dict[Member, list[Row]]:
    held: dict[Member, list[Row]] = {}
    for catalog in ensemble.catalogs:
        with suppress(InputError):  # a folder may be empty, or not yet there
            table = catalog_table(ensemble.model_copy(update={"catalogs": (catalog,)}))
            for member, rows in by_member(search(table, ensemble.select)).items():
                held.setdefault(member, []).extend(rows)
    return held


def _searches(ensemble: Ensemble, held: Mapping[Member, list[Row]]) -> Iterator[tuple[Member, list[str], list[str]]]:
    """Yield a member with as much of its name as is known, and the globs for its GCM and its variant."""
    yield from ((member, [member.source_id], [member.member_id]) for member in held)
    kinds = {(era_of_scenario(name), is_emission_driven(name)) for name in ensemble.experiments if is_scenario(name)}
    for query in ensemble.select or ([] if held else [{}]):
        sources, variants = (
            [glob for name in column_rules()["roles"][role] for glob in query.get(name, ())]
            for role in ("source_id", "member_id")
        )
        for source in sources or ([] if held else [""]):
            known = [member for member in held if source in (member.source_id, member.rcm_id)]
            if any(member.rcm_id or not variants for member in known):
                continue
            for era, has_emissions in sorted(kinds) or [("CMIP6", False)]:
                name = "" if re.search(r"[*?\[]", source) else source
                like = Member(name, "", mip_era=era or "", emission_driven=has_emissions and era == "CMIP7")
                yield like, [source] if source else [], variants


def _matches(name: str, globs: Sequence[str]) -> bool:
    return not globs or any(fnmatchcase(name.lower(), glob.lower()) for glob in globs)


def _variant_order(member: Member) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", member.member_id)]


def _stock(esgf: Esgf, needs: Needs, like: Member) -> dict[Member, list[Dataset]]:
    stock: dict[Member, list[Dataset]] = {}
    for experiment in needs.month_counts(like):
        for facets in esgf_searches(like, [Missing(experiment, channel, "") for channel in needs.channels]):
            for dataset in esgf.datasets(facets, like, experiment):
                stock.setdefault(dataset.member, []).append(dataset)
    return stock


def _offer(esgf: Esgf, needs: Needs, stock: list[Dataset], rows: list[Row], folder: Path) -> Offer:
    """Take the grid on which least is lacking: that of the files at hand first, and then the native one."""
    in_use = {row.grid_label for row in rows}
    labels = sorted({each.grid_label for each in stock}, key=lambda label: (label not in in_use, label != "gn", label))
    offers = []
    for label in labels:
        on_grid = [dataset for dataset in stock if dataset.grid_label == label]
        offers.append(_offer_on_grid(esgf, needs, on_grid, [row for row in rows if row.grid_label == label], folder))
        if not offers[-1].lacking:
            break
    return min(offers, key=lambda offer: len(offer.lacking))


def _offer_on_grid(esgf: Esgf, needs: Needs, stock: list[Dataset], rows: list[Row], folder: Path) -> Offer:
    offer = Offer(stock[0].member)
    wanted = needs.month_counts(offer.member)
    past, scenarios = next(iter(wanted)), [name for name in wanted if is_scenario(name)]
    for channel in needs.channels:
        covered = {}
        for experiment, months in wanted.items():
            # The past and its scenarios hold each other's years where a period crosses the day on which they meet.
            lenders = scenarios if experiment == past else [past] if experiment in scenarios[:1] else []
            asked = np.concatenate([months, *(wanted[name] for name in lenders)])
            own = [
                row for row in rows if row.experiment == experiment.lower() and row.variable in variable_names(channel)
            ]
            covered[experiment] = _months_in([row.dates for row in own], asked)
            if not (dataset := _best_dataset(stock, experiment, channel)):
                continue
            files = [file for file in esgf.files(dataset) if len(_months_in([file.dates], asked))]
            if len(np.setdiff1d(offered := _months_in([file.dates for file in files], asked), covered[experiment])):
                # Versions are not mixed, so files of an older one do not count.
                same = {Path(row.path).name for row in own if row.version == dataset.version}
                offer.files |= {_place(folder, dataset, file): file for file in files if file.name not in same}
                covered[experiment] = offered
        for experiment, months in wanted.items():
            sides = [past, *scenarios[:1]] if experiment == past else [experiment, past]
            if gap := _gap(months, np.concatenate([covered[name] for name in sides])):
                offer.lacking.append(f"{channel} in {experiment}{gap if len(covered[experiment]) else ''}")
    return replace(offer, files={}) if offer.lacking else offer


def _best_dataset(stock: list[Dataset], experiment: str, channel: str) -> Dataset | None:
    own = [each for each in stock if each.experiment == experiment and each.variable.lower() in variable_names(channel)]
    level = lookup(channel).level
    if level and level not in _LEVELS_OF_DAY:
        own = [each for each in own if each.table != "day" or each.member.rcm_id or each.member.era == "CMIP7"]
    return min(own, key=lambda each: each.table != "day", default=None)


def _months_in(spans: Sequence[Period | None], months: np.ndarray) -> np.ndarray:
    """Pick the months that files of these dates hold. One that states no dates may hold any."""
    is_held = np.zeros(len(months), bool)
    for span in spans:
        is_held |= (months >= month_count_of(span.start)) & (months <= month_count_of(span.end)) if span else True
    return months[is_held]


def _gap(wanted: np.ndarray, covered: np.ndarray) -> str:
    """Name the years that are missing. As in `plan`, a run may start a little late or end a little early."""
    missing, held = np.setdiff1d(wanted, covered), np.intersect1d(wanted, covered)
    if len(held) and max(held[0] - wanted[0], wanted[-1] - held[-1]) * 30 <= SHORT_RUN:
        missing = missing[(missing > held[0]) & (missing < held[-1])]
    years = year_and_month(missing)[0]
    return f", {years[0]} to {years[-1]}" if len(years) else ""


def _place(folder: Path, dataset: Dataset, file: RemoteFile) -> Path:
    """Every part of the path comes from a server, and so is checked."""
    member = dataset.member
    parts = [member.id, dataset.experiment, dataset.table, dataset.variable, dataset.grid_label, dataset.version]
    parts = [*filter(None, parts), file.name]
    if unsafe := [part for part in parts if not re.fullmatch(_SAFE_NAME, part)]:
        raise InputError(f"ESGF gives {member.id} the name {unsafe[0]!r}, which is no file name: leave this run out")
    return folder.joinpath(*parts)
