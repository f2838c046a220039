"""Tell what the name of a column says about it.

Names are hints, which the cells have to bear out. A function `means_...` tests whether a name
settles the matter, and a function `hints_at_...` only whether it has a suggestive word.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

PERIODS = "month", "quarter", "half", "week"

_TIME = re.compile(
    r"(?:obs |observation |trade |trading |calendar |decimal |unix )?"
    r"(?:time|date|datetime|timestamp|year|age|datum|zeit|jahr|fecha|année|temps)"
    r"(?: (?:period|utc|gmt|bp|b2k|ka|yr|s|ms|h|min|days|years))*"
)
_COUNTER = re.compile(r"row ?(?:names?|number)?|index|idx|id|no|nr|obs|unnamed 0")

# The patterns below are matched against names without their accents.
_DATE = "date|datum|datetime|fecha|data|dato|paiva|paivamaara|pvm|tarih|tanggal|дата|日期|日付"
_PARTS = {
    "year": "year|yr|yy|yyyy|jahr|annee|an|ano|anno|jaar|ar|aar|vuosi|rok|yil|yıl|ev|год|年|年份",
    "month": "month|mon|mo|mm|mn|monat|mois|mes|mese|maand|manad|maned|kuukausi|kk|miesiac|mesic"
    "|ay|honap|месяц|月|月份",
    "quarter": "quarter|qtr|quartal|trim|trimestre|kwartaal|kwartał|kvartal|neljannes|квартал|季度",
    "half": "half|half ?year|semester|semestre|halbjahr",
    "week": "week|wk|epiweek|woche|kw|semaine|semana|settimana|vecka|uge|uke|viikko|неделя|周",
    "day": "day|dy|da|dd|tag|jour|dia|giorno|dag|pv|paiva|dzien|den|gun|nap|день|日",
    "day of the year": "doy|ddd|[jy] ?day|julian(?: ?day)?|day ?of ?(?:the )?(?:year|yr)",
    "hour": "hour|hr|hh|stunde|heure|hora|ora|uur|timme|tunti|godzina|hodina|saat|час|时|時",
    "minute": "minute|min|mm|mn|minuto|minuut|minut|minuutti|minuta|минута|分",
    "second": "second|sec|ss|sekunde|seconde|segundo|secondo|sekund|sekunti|секунда|秒",
}
_TIME_WORD = re.compile(
    rf"\b(?:{_DATE}|ts?|times?|timestamp|epoch|unix|period|years?|yr|yy|quarter|months?|weeks?|days?"
    r"|hours?|minutes?|seconds?|sec|age|zeit|uhrzeit|jahr|tag|annee|temps|heure|tiempo|tempo|hora"
    r"|tijd|tid|aika|klo|czas|zaman|время|时间|時間|時刻)\b"
)
_CLOCK_WORD = re.compile(
    r"\b(?:time|hhmm|zeit|uhrzeit|tijd|tid|aika|klo?|czas|время|时间|時間|時刻)\b"
)
_STEP = re.compile(r"(?:time ?)?(?:frames?|steps?|tick|iteration|visit|trial|slice)(?: \w+)?")
_LABEL = re.compile(
    r"\b(?:id|subject|subj|patient|participant|animal|unit"
    r"|individual|track|trajectory|particle|path|run|replicate|ticker|symbol|series|station|site"
    r"|rep|block|batch|plot|plant|tree|well|store|city|county|state|sujet|proband"
    r"|estacion|stazione|asema|sensor|device|country|region|firm|company|variable|name|group)(?:id)?\b"
)


def fold(name: str) -> str:
    """Return a name without its case, its padding and its way of encoding accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """Return the words of a name in lower case, with single spaces and no punctuation."""
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


@lru_cache(maxsize=1024)
def _unaccented(name: str) -> str:
    """Return the words of a name without their accents."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", words(name[:200])))


def means_time(name: str) -> bool:
    """Whether a column of this name can only be a time. A capital T may be a temperature."""
    return name == "t" or _TIME.fullmatch(words(name)) is not None


def hints_at_time(name: str) -> bool:
    """Whether the name has a word for time in it, as "10 year yield" has too."""
    return _TIME_WORD.search(_unaccented(name)) is not None


def hints_at_date(name: str) -> bool:
    """Whether the name has a word for a date in it."""
    return re.search(rf"\b(?:{_DATE})\b", _unaccented(name)) is not None


def means_part(name: str, *parts: str) -> bool:
    """Whether the name is that of one of these `parts` of a date, or of any if none is given."""
    return any(re.fullmatch(_PARTS[part], _unaccented(name)) for part in parts or _PARTS)


def period_in_name(name: str) -> str | None:
    """Return the one period that a name such as "Month", "year_qtr" or "Q" speaks of, or None."""
    stems = [re.sub(r"^(?:year|yr|yyyy)|(?:ly|s)$", "", word) for word in words(name).split()]
    periods = [
        period
        for period in PERIODS
        if stems == [period[0]]
        or any(means_part(w, period) for w in (*stems, *words(name).split()))
    ]
    return periods[0] if len(periods) == 1 else None


def hints_at_start(name: str) -> bool:
    """Whether the name has a word for the start of an interval in it."""
    return re.search(r"start|begin|debut|inicio|\b(?:from|von|open)", _unaccented(name)) is not None


def hints_at_hour(name: str) -> bool:
    """Whether the name has a word for the hour in it."""
    return any(means_part(word, "hour") for word in words(name).split()[:2])


def hints_at_clock(name: str) -> bool:
    """Whether the name has a word that may mean the time of day."""
    return _CLOCK_WORD.search(_unaccented(name)) is not None


def means_age(name: str) -> bool:
    """Whether the name is that of a time before the present."""
    return re.search(r"\b(?:age|bp|b2k|ago)\b", words(name)) is not None


def means_counter(name: str) -> bool:
    """Whether the name is that of a row counter."""
    return _COUNTER.fullmatch(words(name)) is not None


def means_step(name: str) -> bool:
    """Whether the name is that of a count of steps in time, such as the frame of a film."""
    return _STEP.fullmatch(words(name)) is not None


def hints_at_label(name: str) -> bool:
    """Whether the name has a word for something that has a series to itself, such as "patient"."""
    return _LABEL.search(_unaccented(name)) is not None


def listing(names: Sequence[str], chosen: Sequence[int]) -> str:
    """List the numbers and names of the `chosen` columns or sheets, for a message."""
    shown = ", ".join(f"{i + 1} {names[i][:60]!r}".removesuffix(" ''") for i in chosen[:50])
    return shown + (f" and {len(chosen) - 50} more" if len(chosen) > 50 else "")


def find_sheet(names: Sequence[str], wanted: str | int) -> int:
    """Return the index of a sheet, or of a file in an archive, by its name or number from 1."""
    everything = range(len(names))
    for form in (str, fold) if isinstance(wanted, str) else ():
        if matches := [i for i in everything if form(names[i]) == form(str(wanted))]:
            return matches[0]
    if str(wanted).strip().isdecimal() and int(wanted) - 1 in everything:
        return int(wanted) - 1
    raise ValueError(f"There is no sheet {wanted!r}. {choose_sheet(names)}")


def choose_sheet(names: Sequence[str]) -> str:
    """Return the sentence that tells the user how to choose one of these sheets."""
    return f"Pass a name or a number as sheet= (--sheet): {listing(names, range(len(names)))}."
