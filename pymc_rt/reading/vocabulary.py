"""What column headers mean, in the languages that publishers commonly use.

The words only settle what would otherwise be a doubt: a file in another language is read from its data.
"""

import re

from pymc_rt.tools.headers import DATE, WEEK, Words, fold, only_uses, words_of

_MONTH_NAMES = [
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
]
MONTH_NUMBERS = {
    name[:length]: month
    for month, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_START = Words("""start* weekstart* sdate begin* weekbegin* *beginn *anfang commenc* from debut ini inicio
    inicial inizio desde von начал* 開始 开始 시작""")
_END = Words("""end ends ending ended enddate weekend* periodend* monthend* wkend* edate enddatum until till
    through thru fin fim final fine hasta ende *nende bis terminant terminee terminad[ao] termina terminando
    finaliza* encerra* jusqu* eind* *einde slut* *slut koniec konec конец окончан* 終了 结束 종료 週末 周末
    截至""")
_START_PHRASE = re.compile(r"\b(week of|w c|first day)$")
_END_PHRASE = re.compile(r"^w e\b|\b((week|date|period) to|to date|last day|w e)$")
# What a date is the date of.
_EVENTS = {
    "onset": Words("""onset* *onset symptom* sintom* sinto erkrankung* ziektedag заболеван* 発症 发病 發病
        발병 증상"""),
    "specimen": Words("""specimen* sampl* swab* collect* test tested prelevement* muestra* amostra* coleta
        prelievo tampone probe* abstrich* 採取 采样 採檢 검체"""),
    "death": Words("""death* died deces decesso defuncion fallecimiento muerte obito sterbe* todes* overlijden
        смерт* 死亡 사망"""),
    "admission": Words("""admission* admit* hospitali* ingreso interna internacao ricovero aufnahme* *opname
        入院 입원"""),
    "diagnosis": Words("diagnos* диагноз* 診断 诊断 研判 진단"),
    "report": Words("""report* rep notif* melde* meldung* declaration signalement segnalazione publi* melding*
        公表 報告 报告 通報 신고"""),
}
SNAPSHOT = Words("asof as snapshot* version vintage issue issued release* datenstand stand extract*")
BIRTH = Words("birth* dob naissance nacimiento nascimento nascita geburt*")
DELAY = Words("delay* lag verzug meldeverzug delai retraso atraso ritardo")
LOCAL = Words("local* domestic* autoch* autoc* autoh* indigenous community einheimisch* 本土 国内 국내")
CASES = Words("""case cases cas casi caso casos fall falle faelle fallzahl* gevallen confirmed confirmados
    confirmes confermati positive positives positivi positivos positifs infections infected infektionen
    neuinfektionen contagi contagios incidence ilitotal count counts kasus vaka przypadki случа* 感染者 陽性者
    患者 确诊 確診 病例 확진""")
NEW = Words("""new daily weekly incident nouveaux nuovi nuevos novos neue neu neuinfektionen nieuwe nowe
    diarios новы* 新規 日ごと 新增 신규""")
CUMULATIVE = Words("cum cumul* cumsum acumul* accumul* kumul* 累計 累積 累计 누적")
YEAR_TO_DATE = re.compile(r"\b(ytd|(year|season) to date|running totals?)\b")
TOTAL = Words("""total totals totale totales totaal all overall sum summe gesamt insgesamt tous toutes
    ensemble todos tutti alle national nationwide statewide whole всего итого 合計 全国 総数 合计 总计 합계
    전국""")
FILLER = Words("""number num no n nb of de di der nombre numero anzahl aantal reported covid lab by report
    date""")
VALUE = Words("value valeur valor valore wert")
PERSON = Words("patient* person paciente paziente")
SEXES = Words("male males female females men women hommes femmes hombres mujeres 男性 女性")
# Parts of the cases, which make the choice among case columns the user's.
SUBSET = Words("probable* suspect* sospett* sospech* imported local possible")
OTHER_MEASURE = Words("""death* dead died deces deceduti decessi morti muert* fallecid* obitos todes* tote
    verstorben* test tests tested testing testati tamponi hosp* ospedal* icu admi* recover* recuperad* curados
    gueris guariti genesen* active activos attivi vaccin* per rate ratio taux tasa percent* pct % smoothed avg
    average mean rolling ma pop population poblacion einwohner* negative* умер* 死 検査 重症 入院 治愈 人口
    사망""")
IDENTIFIER = Words("""id ids uid code codes codice codigo cod fips iso nr index unnamed zip postcode lat
    latitude long lon lng longitude age edad idade alter eta コード 番号 年齢 年龄""")
GROUP = Words("""age ages agegroup edad idade alter* eta sex sexe sexo sesso gender geschlecht race ethnicity
    indicator variable metric measure status outcome variant category type level tipo 年代 年齢 性別 年龄
    性别""")
# From the widest kind of place to the narrowest.
PLACE_LEVELS = [
    Words("country countryname countries nation pays pais paese land страна 国名 国家 국가"),
    Words("""province provincia state estado region regione regiao reg bundesland canton prefecture ccaa uf
        регион 都道府県 省 시도"""),
    Words("""county admin district distrito dep departement department departamento landkreis kreis city
        municipio municipality commune 市区町村"""),
]
AREA = Words("""location place area entity territory jurisdiction geo geography adm zone locality localite
    lieu ort lugar 地区 地域 지역""")
PLACE = AREA | PLACE_LEVELS[0] | PLACE_LEVELS[1] | PLACE_LEVELS[2]
PLACES = Words("regions provinces states counties districts areas")
_KIND_OF_PLACE = Words("type level tipo")
MEASURE = CASES | OTHER_MEASURE | VALUE
QUANTITY = MEASURE | NEW | TOTAL
SUMMARY = TOTAL | OTHER_MEASURE

_AGE_BAND = re.compile(r"(age[ds]?[ _]?)?(\d{1,2} ?(-|–|_|to) ?\d{1,3}|\d{1,2} ?\+|[<>]=? ?\d{1,2})")
_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "#n/a", "nd", "n.d.", "missing", "unknown"}
_MISSING |= {"x"}  # FluView's mark.
_YES = "true t yes y x ✓ oui o ja j si sim s vrai wahr verdadero verdadeiro vero waar tak да 是"
_NO = "false f no n non nein nee nej nao faux falsch falso onwaar nie нет 否"
_ANSWERS = dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)
NEGATION = Words("not non no nicht kein* nao niet")


def spaced(text: str) -> str:
    """Its words, with one space between them."""
    return " ".join(words_of(text))


def respelt(name: str) -> str:
    """What is left of a name without case, accents, or the spaces and punctuation between its letters."""
    if not name[:1].isalpha():
        return fold(name)
    return re.sub(r"(?<!\d)[\s_.,'*()–-]+|[\s_.,'*()]+(?!\d)", "", fold(name))


def is_missing(cell: str) -> bool:
    """Whether a cell that should hold a number or a date says that there is none."""
    return cell.lower().strip("-–—:?…") in _MISSING or not cell.strip(".")


def yes_or_no(cell: str) -> bool | None:
    """What a cell answers, in words or as 1 or 0. Every column of yes and no is read by this."""
    digit = re.fullmatch(r"([01])([.,]0+)?([eE]\+?0+)?", cell)
    return digit[1] == "1" if digit else _ANSWERS.get(fold(cell))


def says_yes(cell: str) -> bool:
    return yes_or_no(cell) is True


def says_no(cell: str) -> bool:
    """In a column that marks some rows, a blank says no too."""
    return not says_yes(cell) and (yes_or_no(cell) is False or is_missing(cell))


def is_group(label: str) -> bool:
    """Whether a label is an age band, a sex or a measure, which no place is called."""
    kinds = CASES | OTHER_MEASURE | SEXES
    # Short labels such as MA are codes.
    measure = len(label) > 3 and label in kinds and only_uses(label, kinds | NEW | TOTAL | CUMULATIVE)
    return measure or bool(_AGE_BAND.fullmatch(fold(label)))


def is_total(label: str, place: str = "") -> bool:
    """Whether a part of a place is called "Total", "All regions" or "Total Spain"."""
    label = " ".join(word for word in words_of(label) if word not in words_of(place))
    return label in TOTAL and only_uses(label, TOTAL | FILLER | PLACE | PLACES)


def names_place(header: str) -> bool:
    return header in PLACE and header not in _KIND_OF_PLACE


def place_level(header: str) -> int | None:
    levels = (level for level, known in enumerate(PLACE_LEVELS) if header in known)
    return next(levels, None) if names_place(header) else None


def names_snapshot(header: str) -> bool:
    """Whether a header is "as of", "version" or "release date", and says nothing else."""
    known = SNAPSHOT | DATE | WEEK | FILLER | Words("id file dataset")
    return header in SNAPSHOT and only_uses(header, known)


def event_of(header: str) -> str | None:
    """What the dates under a header are the dates of, if it says one thing."""
    events = [event for event, known in _EVENTS.items() if header in known]
    # In "reported onset" the report is only how the date became known.
    return events[0] if len(events) == 1 or "onset" in events else None


def side_named(header: str) -> str | None:
    """Whether a header calls its dates the "start" or the "end" of their periods."""
    starts = header in _START or bool(_START_PHRASE.search(spaced(header)))
    ends = header in _END or bool(_END_PHRASE.search(spaced(header)))
    # In "inicio de síntomas" it is the illness that starts.
    if starts == ends or (starts and event_of(header) and header not in WEEK):
        return None
    return "start" if starts else "end"


def says_cumulative(text: str) -> bool:
    return (text in CUMULATIVE or bool(YEAR_TO_DATE.search(spaced(text)))) and text not in NEGATION
