"""What the name of a column says about it."""

import re
import unicodedata

_TIME = re.compile(
    r"(?:obs |observation |trade |trading |calendar |decimal |unix )?"
    r"(?:time|date|datetime|timestamp|year|age|datum|zeit|jahr|fecha|année|temps)"
    r"(?: (?:period|utc|gmt|bp|b2k|ka|yr|s|ms|h|min|days|years))*"
)
_TIME_WORD = re.compile(
    r"\b(?:ts?|times?|date|datetime|timestamp|epoch|period|years?|yr|yy|quarter|months?|weeks?|days?"
    r"|hours?|minutes?|seconds?|sec|age|datum|zeit|jahr|tag|data|fecha|année|temps)\b"
)
_COUNTER = re.compile(r"row ?(?:names?|number)?|index|idx|id|no|nr|obs|unnamed 0")


def fold(name: str) -> str:
    """A name without its case, padding and way of encoding accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """The words of a name, without punctuation."""
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


def means_time(name: str) -> bool:
    """Whether a column of this name can only be a time. A capital T may be a temperature."""
    return name == "t" or _TIME.fullmatch(words(name)) is not None


def hints_at_time(name: str) -> bool:
    """Whether the name has a word for time in it, as "10 year yield" has too."""
    return _TIME_WORD.search(words(name)) is not None


def means_age(name: str) -> bool:
    """Whether the name is that of a time before the present."""
    return re.search(r"\b(?:age|bp|b2k|ago)\b", words(name)) is not None


def means_counter(name: str) -> bool:
    """Whether the name is that of a row counter."""
    return _COUNTER.fullmatch(words(name)) is not None
