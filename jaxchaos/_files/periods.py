"""The names of the months, and what a bare number beside a year counts."""

import numpy as np

from .numbers import Floats

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_WESTERN = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
# Finnish, Polish, Czech, Turkish and Russian, and the Scandinavian names that differ.
_OTHERS = (
    "tammikuuta styczeń stycznia leden ledna ocak январь января",
    "helmikuuta luty lutego únor února şubat февраль февраля",
    "maaliskuuta marzec marca březen března mart март марта marts",
    "huhtikuuta kwiecień kwietnia duben dubna nisan апрель апреля",
    "toukokuuta maja květen května mayıs май мая",
    "kesäkuuta czerwiec czerwca červen června čvn haziran июнь июня",
    "heinäkuuta lipiec lipca červenec července čvc temmuz июль июля",
    "elokuuta sierpień sierpnia srpen srpna ağustos август августа augusti",
    "syyskuuta wrzesień września září eylül сентябрь сентября",
    "lokakuuta październik października říjen října ekim октябрь октября",
    "marraskuuta listopada listopadu kasım ноябрь ноября",
    "joulukuuta grudzień grudnia prosinec prosince aralık декабрь декабря desember",
)
# Any start of three letters serves. One that two months share goes to the first that is listed.
MONTHS = {
    name[:length]: month
    for month, names in reversed([*enumerate(_WESTERN, 1), *enumerate(_OTHERS, 1)])
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
ROMAN = {numeral: n for n, numeral in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}


def within_year(
    years: Floats, numbers: Floats, named: str | None
) -> tuple[Floats, Floats, list[str]]:
    """For dates such as 2031:03, the month and the days after its start, with notes.

    `named` is what the user or the column's name says that the numbers count, if anything.
    """
    known = ~np.isnan(years)
    pairs = np.unique(np.stack([years[known], numbers[known]]), axis=1)
    seen, several = set(pairs[1].tolist()), len(set(pairs[0].tolist())) > 1
    top, january, none = max(seen), np.ones_like(years), np.zeros_like(years)
    if several and ((pairs[0] + 1) % 100 == pairs[1]).all():
        return january, none, ["Times such as 2010-11 were taken for years that span two."]
    # A few numbers beyond 12 are typing errors.
    beyond = int((pairs[1] > 13).sum())
    weekly = top <= 53 and 4 * beyond > pairs.shape[1] and (beyond > 1 or top >= 52)
    if named == "week" or (named is None and several and weekly):
        # Calendars of weeks differ in which years have a 53rd, so the file has to show it.
        long = np.unique(years[numbers == 53])
        weeks = 52 * (years - pairs[0, 0]) + np.searchsorted(long, years) + numbers - 1
        starts = np.where(known, years - 1970, 0).astype("datetime64[Y]").astype("datetime64[D]")
        days = (starts - starts[known].min()).astype(float)
        valid = (numbers >= 1) & (numbers <= 53)
        return january, np.where(valid, 7 * weeks - days, np.nan), [_taken("weeks")]
    # January and April alone are the first months of two quarters.
    if named == "month" or top > 4 or len(seen) < 2 or (seen == {1, 4} and pairs.shape[1] > 2):
        return numbers, none, []
    quarterly = top == 4 and (len(seen) > 2 or 1 in seen)
    halves = seen == {1, 2} and pairs.shape[1] > len(set(pairs[0].tolist()))
    if named == "quarter" or (several and quarterly):
        return 3 * numbers - 2, none, [_taken("quarters")]
    if several and halves:
        return 6 * numbers - 5, none, [_taken("half-years")]
    return numbers, none, [_taken("months")]


def _taken(what: str) -> str:
    return f"The numbers beside the years were taken for {what}; period= (--period) changes that."
