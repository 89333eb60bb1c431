"""What people write for a gap, a total, a month or a column of times. All in lower case."""

import re

SPREADSHEET_ERROR = re.compile(r"#(N/[ADB]\b|NV\b|[\w/¡¿]{2,14}[!?])|Err:\d{3}", re.IGNORECASE)
# 20240131 and 01.2024 look like numbers.
NUMERIC_DATE = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[012])[0-3]\d|(0[1-9]|1[012])\.(1[6-9]|2[01])\d\d")
_GAP = re.compile(
    r"|n[./]?[ad]\.?|k\.a\.|-?nan|nat|<na>|\(?null\)?|\\n|none|nil|missing|no data|undefined|\(blank\)"
    r"|-{1,3}|\.{1,3}|[–—…:?]|\*{1,5}|" + SPREADSHEET_ERROR.pattern,
    re.IGNORECASE,
)
FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|insgesamt|mean|average|avg|median"
    r"|min|max|minimum|maximum|count|std|合计|合計|итого)\b(?! \d{1,3}$)",
    re.IGNORECASE,
)
SUBTOTAL = re.compile(r"\b(sub)?total\b", re.IGNORECASE)


def _either(words: str) -> frozenset[str]:
    return frozenset(words.split())


YEAR = _either("year yr jahr année annee año anno ano jaar")
MONTH = _either("month mo mon monat mois mes mese mês maand")
DAY = _either("day dy tag jour día dia giorno dag")
QUARTER = _either("quarter qtr quartal trimestre")
WEEK = _either("week wk woche kw semaine semana")
HOUR = _either("hour hr stunde heure hora")
DATE = _either("date datum fecha datetime timestamp")
ROW_NUMBER = _either("index idx row rownames id no n # i")
ELAPSED = _either("t time zeit temps tiempo period step sample ts epoch seconds")
GROUP = _either(
    "group series metric sensor device host instance store shop site station region country city product sku "
    "ticker symbol"
)
TIME = YEAR | MONTH | DAY | QUARTER | WEEK | HOUR | DATE | ROW_NUMBER | ELAPSED

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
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
MONTH_NUMBERS = {
    name[:letters]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for letters in (3, 4, len(name))
    if name[:letters] != "jui"
}


def is_gap(cell: str) -> bool:
    """Whether a cell says that its value is missing."""
    return _GAP.fullmatch(cell) is not None


def bare(name: str) -> str:
    """A column's name without its case or its unit: `Time (s)` and `time_s` are both `time`."""
    return re.sub(r"\s*[(\[].*|_(s|ms|us|ns|utc)$", "", name[:100].lower())
