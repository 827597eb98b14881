"""A column's heading, taken apart into words and units, and what it is there for if it holds no values."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

# Matched without spaces or letter case.
_UNITS = {
    r"(°|o|deg(rees?)?\.?|grad(en|os)?)?c(el[sc]ius)?": "degC",
    r"(°|o|deg(rees?)?\.?)?f(ahrenheit)?": "degF",
    r"k(elvin)?": "K",
    r"mm|millimet(er|re)s?|l/m2|kg/m2": "mm",
    r"mm(/d(ay|ia)?|d(ay)?-1|/24h|perday)": "mm/day",
    r"mm(/h(r|our)?|hr?-1)": "mm/h",
    r"kgm-2s-1|kg/m2/s": "kg m-2 s-1",
    r"cm": "cm",
    r"in(ch(es)?)?": "inch",
    r"in(ch(es)?)?/day": "inch/day",
    r"%|percent|procent(en)?|pct": "%",
    r"g/kg": "g/kg",
    r"m/s|ms(-1)?|mps|met(er|re)s?perse(cond|kund)": "m/s",
    r"km/?h(-1)?|kph": "km/h",
    r"mp/?h": "mile/hour",
    r"kn|kts?|knots?": "knot",
    r"hpa|mb(ar)?|he[ck]topascal": "hPa",
    r"kpa": "kPa",
    r"pa": "Pa",
    r"w/?m-?2|wattper(squaremet(er|re)|kvadratmeter)": "W m-2",
    r"j/cm2": "J cm-2",
    r"j/?m-?2": "J m-2",
    r"kj/?m-?2": "kJ m-2",
    r"mj/?m-?2": "MJ m-2",
    r"mj/?m-?2(/d(ay)?|d(ay)?-1)": "MJ m-2 day-1",
    r"wh/m2": "W h m-2",
    r"kw-?hr?/m2": "kW h m-2",
    r"kw-?hr?/m2/day": "kW h m-2 day-1",
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
PLAIN_IDS = ("station_id", "staid", "stationid", "id", "station", "code", "site")
_STATION = r"stations?|stn|sta|site|gauge|location|climate|wmo|estacion|estacao|poste|stazione|stacji"
_NUMBER = r"id|identifier|no|nr|num|number|nummer|numero|code|cod|codigo|codice|kod|abbr"
_FLAG = r"[mqs]?flags?|qc|qn|quality|qualitaet|qualitat|qualite|kvalitet|calidad|attributes|status"
_ROLES = {
    "id": rf"{'|'.join(PLAIN_IDS)}|stn|indicativo|idema|estacion|estacao|stazione|fmisid|wban|codigo"
    rf"|(\w+_)?({_STATION})_?({_NUMBER})|({_NUMBER})_(de_|da_)?({_STATION})",
    "name": r"((stations?|site)_?)?(name|namn|naam)|nombre|nome|nom|nom_usuel|location|city",
    "latitude": r"lat|latitude?|latitudine|(geo_?)?breite",
    "longitude": r"lon|long|lng|longitude?|longitudine|(geo_?)?laenge",
    "elevation": r"(stations?_?)?(elev|elevation|alt|alti|altitude?|height|hoehe|hohe)(_m)?",
    "flag": rf"(\w+_)?({_FLAG})|({_FLAG}|q)_\w+|\w*(品質情報|均質番号|現象なし情報)|eor",
    "span": r"(period_over_which|days_of_accumulation|accumulation_(days|period))\w*",
    "variable": r"(observed_)?variable(_name|_id)?|var|element(_?id)?|data_?type|param(eter|etro)?(_?id|_name)?",
    "value": r"(data_|obs_|observation_)?value|valor|valeur|valore|wert|varde|waarde",
    "units": r"units?|unidad|unite|einheit|enhet",
}


@dataclass(frozen=True)
class Heading:
    """`Max Temp (°C)` has the key max_temp, the words max and temp, and the units degC."""

    text: str
    key: str  # without anything in brackets
    words: tuple[str, ...]  # also those in brackets, except the units
    units: str
    role: str  # one of `_ROLES`, or empty

    @property
    def as_id(self) -> str:
        """Without what the rows under the header add."""
        return self.text.partition("\n")[0]


def plain(text: str) -> str:
    """In lower case and without accents."""
    return "".join(sign for sign in unicodedata.normalize("NFKD", text) if not unicodedata.combining(sign)).lower()


def units_in(text: str) -> str:
    """UDUNITS' spelling, if the text is nothing but units, such as `in 0.1 mm` or `Degree C`."""
    spelling = plain(text.replace("Â", "")).replace("m*m", "m2").replace("^", "").strip()
    spelling = re.sub(r"^(in|en|em) +(?=\S)", "", spelling)
    spelling, tenths = re.subn(r"^(0[.,]1|1/10|tenths?( of)?) *", "", spelling)
    spelling = re.sub(r"[\s_]", "", spelling)
    units = next((good for odd, good in _UNITS.items() if re.fullmatch(odd, spelling)), "")
    return f"0.1 {units}" if units and tenths else units


@lru_cache(maxsize=2**17)  # a table may have a column for each of many stations
def heading(text: str) -> Heading:
    narrow = unicodedata.normalize("NFKC", text)
    in_brackets = _BRACKETS.findall(narrow)
    units = next(filter(None, map(units_in, in_brackets)), "")
    bare = _BRACKETS.sub(" ", narrow).strip()
    if not units:
        bare, units = _without_units(bare)
    key = "_".join(re.findall(r"[^\W_]+", plain(bare)))
    described = " ".join([bare, *(part for part in in_brackets if not units_in(part))])
    words = re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", described)))
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), "")
    return Heading(text, key, words=tuple(words), units=units, role=role)


def _without_units(text: str) -> tuple[str, str]:
    """Units may also end a heading, as in `precip_mm` and `wind in km/h`."""
    for gap in re.finditer(r"[\s_,]+", text):
        if gap.start() and (units := units_in(text[gap.end() :])):
            return text[: gap.start()], units
    return text, ""


def with_role(header: list[str], role: str) -> list[int]:
    """The positions of the columns that are there for this."""
    return [position for position, text in enumerate(header) if heading(text).role == role]
