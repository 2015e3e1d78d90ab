"""The words of a header, and those that name a unit of time in the languages that publishers commonly use."""

import re
import unicodedata
from functools import cache, lru_cache

_UNSPACED = "\u2e80"  # Scripts from here on do not put spaces between words.


def fold(text: str) -> str:
    """Text without the case, accents and spacing that people do not count as a difference."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = unicodedata.normalize("NFC", text).replace("’", "'")
    return " ".join(text.casefold().split())


@lru_cache(maxsize=4096)
def words_of(header: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|%", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))))


@cache
def _pattern(text: str) -> re.Pattern[str]:
    words = fold(text).split()
    return re.compile(
        "|".join(f".*{word}.*" if word >= _UNSPACED else word.replace("*", ".*") for word in words)
    )


class Words:
    """A set of words; ``header in words`` asks whether the header uses one. A * matches any letters."""

    def __init__(self, *texts: str) -> None:
        self.texts = texts

    def __or__(self, other: "Words") -> "Words":
        return Words(*self.texts, *other.texts)

    def has_word(self, word: str) -> bool:
        return any(_pattern(text).fullmatch(word) for text in self.texts)

    def __contains__(self, header: str) -> bool:
        return any(map(self.has_word, words_of(header)))


def other_words(header: str, known: Words) -> set[str]:
    return {word for word in words_of(header) if not known.has_word(word)}


def only_uses(header: str, known: Words) -> bool:
    return bool(words_of(header)) and not other_words(header, known)


DATE = Words("""date dates datum data fecha jour day dia dag tag giorno time timestamp datetime dt onset tarih
    tanggal meldedatum refdatum dato ngay дата 日付 年月日 日期 날짜 일자 기준일""")
WEEK = Words("""week* wk isoweek epiweek epiwk yearweek yearwk yrwk isoyw mmwryw mmwrweek semaine semana
    settimana *woche kw vecka uge uke viikko tydzien tyden tyzden hafta minggu saptamana tjedan teden εβδομαδα
    недел* тиждень 週 周 주차""")
# Short for "epidemiological week", but SE is also Sweden, Sergipe and a standard error.
EPI_WEEK = Words("ew se sem epi epiweek epiwk epidemiolog*")
YEAR = Words("year yr epiyear isoyear annee ano anio anno jahr meldejahr jaar vuosi rok yil tahun год")
MONTH = Words("month yearmonth mois mes mese monat meldemonat maand miesiac kuukausi bulan месяц 月份")
DAY = Words("day days jour dia giorno tag dag")
LONGER_THAN_DAYS = WEEK | EPI_WEEK | MONTH | YEAR | Words("quarter trimestre quartal fortnight biweek")
