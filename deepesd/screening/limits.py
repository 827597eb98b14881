"""How far climate and weather can take each variable. A departure within these limits is never a finding."""

import math
from dataclasses import dataclass, replace

from deepesd.variables import lookup


@dataclass(frozen=True, kw_only=True)
class Limits:
    """In CMIP units. For a ratio, all but `wild_cell` are logarithms."""

    fall: float  # of the mean in a century, at most
    rise: float
    slack: float  # a step that slow variability can make, however calm the years around it are
    wild_area: float  # of a day's mean over a part of the grid, from its climate
    wild_cell: float  # of a cell, from its neighbours
    is_ratio: bool = False
    has_zeros: bool = False  # whole maps of zero can be weather
    has_droughts: bool = False  # and so can whole months of them
    least_cycle: float = math.inf  # an annual wave of this amplitude follows the sun, and so tells the date


def _ratio(*, fall: float, rise: float, slack: float, wild_area: float, wild_cell: float) -> Limits:
    """Make limits from factors."""
    factors = {"fall": fall, "rise": rise, "slack": slack, "wild_area": wild_area}
    fall, rise, slack, wild_area = map(math.log, factors.values())
    return Limits(fall=fall, rise=rise, slack=slack, wild_area=wild_area, wild_cell=wild_cell, is_ratio=True)


_AIR = Limits(fall=1.5, rise=14, slack=1.2, wild_area=8, wild_cell=12, least_cycle=3)
_GROUND = Limits(fall=3, rise=20, slack=1.5, wild_area=10, wild_cell=18, least_cycle=3)  # as where sea ice goes
_PRESSURE = Limits(fall=700, rise=700, slack=150, wild_area=4000, wild_cell=7000)  # as in the deepest cyclones
_MOISTURE = _ratio(fall=1.2, rise=2.6, slack=1.1, wild_area=3.6, wild_cell=0.012)
_SHARE = Limits(fall=20, rise=20, slack=4, wild_area=50, wild_cell=90)
_UPPER_WIND = Limits(fall=4, rise=4, slack=1.5, wild_area=35, wild_cell=60)
_GROUND_WIND = Limits(fall=2, rise=2, slack=0.7, wild_area=20, wild_cell=40)
LIMITS = {
    "ta": _AIR,
    "zg": Limits(fall=60, rise=60, slack=15, wild_area=400, wild_cell=700),
    "hus": _MOISTURE,
    "hur": _SHARE,
    "ua": _UPPER_WIND,
    "va": _UPPER_WIND,
    "wap": Limits(fall=0.05, rise=0.05, slack=0.03, wild_area=3, wild_cell=12),
    "psl": _PRESSURE,
    "ps": _PRESSURE,
    "tas": _GROUND,
    "tasmin": _GROUND,
    "tasmax": _GROUND,
    "tdps": _GROUND,
    "huss": _MOISTURE,
    "hurs": _SHARE,
    "uas": _GROUND_WIND,
    "vas": _GROUND_WIND,
    "sfcWind": _ratio(fall=1.3, rise=1.4, slack=1.1, wild_area=5, wild_cell=40),
    "rsds": replace(_ratio(fall=1.6, rise=1.4, slack=1.1, wild_area=4, wild_cell=300), has_zeros=True, least_cycle=0.3),
    "prw": replace(_MOISTURE, wild_cell=60),
    "pr": replace(
        _ratio(fall=2.5, rise=2.5, slack=1.3, wild_area=200, wild_cell=0.015), has_zeros=True, has_droughts=True
    ),
}


def limits_of(channel: str) -> Limits:
    """Look a channel's limits up, and allow for its height."""
    variable = lookup(channel)
    limits = LIMITS[variable.base]
    level = min(variable.level or 1000, 1000)
    if variable.base == "zg":
        metres_per_kelvin = 30 * math.log(1013 / level)  # a warmer column is thicker
        return replace(
            limits,
            rise=limits.rise + metres_per_kelvin * _AIR.rise,
            slack=limits.slack + metres_per_kelvin * _AIR.slack,
        )
    if variable.base == "ta" and level < 300:  # the stratosphere cools, and has sudden warmings
        return replace(limits, fall=15, slack=3, wild_area=40, least_cycle=math.inf)
    if variable.base in ("ua", "va") and level < 400:  # the jets move, and stratospheric winds turn every other year
        return replace(limits, fall=10, rise=10, slack=4 if level > 100 else 30, wild_area=70)
    return replace(limits, rise=math.log(4.5)) if variable.base == "hus" and level < 600 else limits
