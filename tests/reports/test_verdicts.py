"""Each sentence that is built from figures, on a case that deserves it and on one that does not."""

import numpy as np
import pandas as pd
import pytest

from deepesd.attention import concern, most_serious_first
from deepesd.days import Period, year_of
from deepesd.evaluate.baseline import OURS, QDM, RAW, VARIABILITY
from deepesd.evaluate.ensemble import EnsembleMember, Run, combine
from deepesd.evaluate.predictors import PredictorCheck, share_outside
from deepesd.evaluate.sites import Regions
from deepesd.evaluate.summary import summarize
from deepesd.evaluate.validation import Prediction, assess, training_limits
from deepesd.reports.baseline import baseline_section
from deepesd.reports.ensemble import verdicts
from deepesd.reports.predictors import outside_table, predictor_section
from deepesd.reports.validation_sections import BENCHMARK, _extreme_warnings, _skill_warnings, against_benchmark
from tests.evaluate.fields import days_of, field

STATION = Regions.of(field([1]).notnull().any("time"))
PERIODS = {"historical": "1991/2010", "rcp85": "2081/2100"}
OWN, DRIVER = EnsembleMember("downscaled", "A r1", "cnn"), EnsembleMember("gcm", "A r1")


def run(member, variable, experiment, level, wobble=0.0):
    """Twenty steady years, which lie `wobble` above and below the level in turn."""
    days = days_of(PERIODS[experiment], months=(1,))
    values = field(level + wobble * (-1) ** year_of(days), variable, days)
    summary = summarize(values, variable, [Period.parse(PERIODS[experiment])], STATION, months=(1,))
    return Run(member, variable, experiment, summary)


@pytest.mark.parametrize(
    ("variable", "ours", "drivers", "wobble", "expected"),
    [
        ("pr", 10 * 0.973, 10 * 0.912, 0.1, "The change departs from the driver's."),
        ("pr", 10 * 0.92, 10 * 0.912, 0.1, "The change follows the driver's."),
        ("pr", 10 * 0.973, 10 * 0.912, 2, "These years cannot tell whether the change follows the driver's."),
        ("pr", 10 * 0.92, 10 * 0.912, 3, "These years cannot tell whether the change follows the driver's."),
        ("tas", 12, 13.2, 0.1, "The change departs from the driver's."),
        ("tas", 13.1, 13.2, 0.1, "The change follows the driver's."),
    ],
)
def test_a_change_follows_its_driver_only_if_the_years_show_it(variable, ours, drivers, wobble, expected):
    runs = [run(OWN, variable, "historical", 10, wobble), run(DRIVER, variable, "historical", 10)]
    runs += [run(OWN, variable, "rcp85", ours, wobble), run(DRIVER, variable, "rcp85", drivers)]
    [verdict] = verdicts(combine(runs, None, STATION))
    assert verdict.endswith(expected)


def test_without_a_driver_nothing_is_said_to_follow():
    [verdict] = verdicts(combine([run(OWN, "tas", "historical", 10), run(OWN, "tas", "rcp85", 13)], None, STATION))
    assert verdict.endswith("is unknown. The change could not be checked against a driver's.")


@pytest.mark.parametrize(
    ("level", "wobble", "expected"),
    [(10.1, 0.1, "is small."), (11, 0.1, "of the mean is large."), (11, 3, "cannot tell whether the historical bias")],
)
def test_a_bias_is_large_only_beyond_the_noise_of_the_years(level, wobble, expected):
    observed = run(None, "tas", "historical", 10, wobble).summary
    [verdict] = verdicts(combine([run(OWN, "tas", "historical", level, wobble)], observed, STATION))
    assert expected in verdict
    assert ("cannot tell" in verdict) == (wobble == 3)


@pytest.mark.parametrize(("far_off", "expected"), [(0, "is small."), (4, "small on average, but large at 4 sites.")])
def test_a_small_mean_bias_does_not_hide_the_sites_that_are_far_off(far_off, expected):
    days, period = days_of("2001"), [Period.parse("2001")]
    truth = field(np.full((len(days), 40), 2.0), "pr", days)
    regions = Regions.of(truth.notnull().any("time"))
    ours = Run(
        OWN, "pr", "historical", summarize(truth * np.where(np.arange(40) < far_off, 0.5, 1), "pr", period, regions)
    )
    [verdict] = verdicts(combine([ours], summarize(truth, "pr", period, regions), regions))
    assert verdict.endswith(expected)


@pytest.mark.parametrize("anchored", [(), ("ta850",)])
def test_what_anchoring_takes_out_is_no_extrapolation(anchored):
    future = field(np.full((365, 2, 2), 30.0)).to_dataset(name="ta850")
    check = PredictorCheck("A", None, {"rcp85": share_outside(future, 270, 290, [Period.parse("2001")])}, anchored)
    section = predictor_section([check], pd.DataFrame(), outside_table(check), future.ta850[0].notnull())
    assert [each.kind for each in section.warnings] == ([] if anchored else ["range"])


def test_each_gcm_has_one_vote():
    changes = {"A r1": 1, "A r2": 2, "A r3": -0.3, "B r1": 5}
    runs = [
        run(EnsembleMember("downscaled", name, "cnn"), "tas", experiment, level)
        for name, change in changes.items()
        for experiment, level in (("historical", 10), ("rcp85", 10 + change))
    ]
    combined = combine(runs, None, STATION)
    mean = combined.sel(index="mean")
    assert mean.ensemble_change.item() == pytest.approx((0.9 + 5) / 2, abs=1e-4)
    assert mean.agreement.item() == pytest.approx((2 / 3 + 1) / 2)
    assert "+2.95 \N{DEGREE SIGN}C by 2081\N{EN DASH}2100 under rcp85 (2 GCMs, 4 runs)" in next(verdicts(combined))


def scored(days, error, benchmark_error=1.0, bias=0.0, spread=1.0):
    rng = np.random.default_rng(0)
    truth, noise = rng.normal(10, 3, days), rng.standard_normal(days)
    noise = (noise - noise.mean()) / noise.std()
    ours = 10 + (truth - 10) * spread + error * noise + bias
    models = [Prediction("cnn", field(ours)), Prediction(BENCHMARK, field(truth + benchmark_error * noise))]
    return assess(field(truth), training_limits(field(truth), "tas"), "tas", models).sel(mode="deterministic")


@pytest.mark.parametrize(
    ("days", "error", "expected"),
    [(2000, 0.9, "better than"), (2000, 1.1, "worse than"), (2000, 1.01, "cannot tell"), (60, 1.1, "cannot tell")],
)
def test_a_model_differs_from_its_benchmark_only_by_more_than_chance(days, error, expected):
    assert expected in against_benchmark(scored(days, error), "cnn")[1]


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({"days": 2000, "error": 1}, []),
        ({"days": 2000, "error": 1, "spread": 0, "benchmark_error": 9}, ["no skill"]),
        ({"days": 2000, "error": 0.5, "bias": 0.7}, ["biased"]),
        ({"days": 90, "error": 2, "bias": 0.7, "benchmark_error": 3}, []),
    ],
)
def test_warnings_of_skill(case, expected):
    assert [name for name, _ in _skill_warnings(scored(**case), "cnn")] == expected


@pytest.mark.parametrize(("days", "spread", "is_warned"), [(2000, 0.6, True), (2000, 1, False), (90, 0.6, False)])
def test_extremes_are_missed_only_on_enough_days(days, spread, is_warned):
    warnings = list(_extreme_warnings(scored(days, 0.1, spread=spread).sel(model="cnn"), ["p02_bias", "p98_bias"], 1))
    assert any("miss the extremes" in each for each in warnings) == is_warned
    assert any("exceed the training period's" in each for each in warnings) == is_warned


@pytest.mark.parametrize(
    ("ours", "held_out", "expected"),
    [
        (0.5, True, "does better than plain"),
        (1.05, True, "cannot tell which is better"),
        (2, True, "plain bias adjustment does better"),
        (2, False, "cannot tell whether it beats"),
    ],
)
def test_the_verdict_against_bias_adjustment(ours, held_out, expected):
    row = {"ensemble": "Ours", "held_out": held_out, "period": "1991/2000", "variable": "tas", "units": "degC"}
    errors = {VARIABILITY: 0.1, RAW: 3.0, QDM: 1.0, OURS: ours}
    section = baseline_section(pd.DataFrame([row | errors | {"index": index} for index in ("mean", "p98")]))
    assert expected in section.results[0]
    assert [each.kind for each in section.warnings] == ["skill"] * (ours == 2 and held_out)


def test_the_most_serious_comes_first_and_once():
    names = ["few GCMs", "extrapolation", "suspect input", "failed member", "extrapolation"]
    ordered = most_serious_first(concern(name, name) for name in names)
    assert [each.message for each in ordered] == ["failed member.", "suspect input.", "extrapolation.", "few GCMs."]
