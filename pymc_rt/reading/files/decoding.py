"""Turn bytes in any common encoding into UTF-8."""

import codecs
import re

import charset_normalizer

from pymc_rt.errors import InputError
from pymc_rt.reading.messages import option, quoted

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# A header is too short for statistical detection, but its words give the code page away.
_TELLTALES = {
    "cp932": "日付|年月日|感染|陽性|都道府県|東京|大阪|患者|件数|北海道|青森|福岡|沖縄",
    "gb18030": "日期|确诊|病例|新增|地区|北京|省份|上海|湖北|广东|浙江",
    "cp950": "日期|確診|病例|新增|縣市|個案|臺北|台北|高雄",
    "cp949": "날짜|일자|확진|지역|서울|기준일|부산|대구|인천|경기",
    "cp1251": "[Дд]ата|[Сс]луча|[Рр]егион",
    "cp1250": "województw|[Pp]očet|[Pp]řípad|český",
    "cp1254": "[Ss]ayısı|İstanbul|İzmir",
}
# The first bytes of everyday characters. Statistics cannot tell these code pages apart on a few names.
_EVERYDAY = {
    "cp932": range(0x81, 0x99),
    "euc_jp": range(0xA1, 0xD0),
    "gb18030": range(0xA1, 0xD8),
    "cp950": range(0xA1, 0xC7),
    "cp949": range(0xA1, 0xC9),
}
_SINGLE_BYTE = [*(f"cp125{digit}" for digit in range(7)), "cp874"]


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Re-encode without a byte-order mark. An encoding that had to be inferred is noted."""
    encoding = encoding or _unicode_encoding(data)
    if encoding is None:
        encoding = _legacy_encoding(data)
        notes.append(f"text taken to be {encoding}")
    try:
        if not (encoding == "utf-8" and data.isascii()):
            data = data.decode(encoding).encode()
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"Cannot decode the file as {encoding}: {error}. Set {option('encoding')}."
        ) from error
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x00\x1a")
    if b"\x00" in data:
        raise InputError(
            f"The file is not text, a workbook or Parquet. If it is text, set {option('encoding')}."
        )
    return data


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if data.isascii() or _decoded(data, "utf-8") else None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return ""


def _is_everyday_text(sample: bytes, encoding: str) -> bool:
    characters = [
        each.encode(encoding, "replace") for each in _decoded(sample, encoding) if not each.isascii()
    ]
    everyday = sum(len(each) == 2 and each[0] in _EVERYDAY[encoding] for each in characters)
    return everyday > 0.8 * len(characters)


def _legacy_encoding(data: bytes) -> str:
    # Digits and separators say nothing about the code page and would drown the few words that do.
    lines = (line for line in data[:20_000_000].splitlines()[:-1] or [data] if not line.isascii())
    cells = dict.fromkeys(cell for line in lines for cell in re.split(rb"[,;\t]", line) if not cell.isascii())
    sample = b" ".join(list(cells)[:2000])
    for encoding, words in [*_TELLTALES.items(), ("euc_jp", _TELLTALES["cp932"])]:
        if re.search(words, _decoded(sample, encoding)):
            return encoding
    # The second byte of a Shift JIS character is often an ASCII letter, but whole words are not.
    if not re.search(rb"[A-Za-z]{3}", sample) and _is_everyday_text(sample, "cp932"):
        return "cp932"
    if 2 * sum(byte < 128 for byte in sample) >= len(sample) and not re.search(rb"[^\0-\x7f]{4}", sample):
        western = _decoded(sample, "cp1252")
        # Central European letters come out as symbols inside words.
        if re.search("[a-z][£¥³¹¾¿]|[£¥³¹¾][a-zó]", western) and _decoded(sample, "cp1250"):
            return "cp1250"
        if western or not sample:
            return "cp1252"
    fitting = [encoding for encoding in _EVERYDAY if _is_everyday_text(sample, encoding)]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        readings = ", ".join(f"{name} ({quoted(_decoded(sample, name)[:12])})" for name in fitting)
        raise InputError(
            f"The text fits several code pages: {readings}. Choose one with {option('encoding')}."
        )
    best = charset_normalizer.from_bytes(sample, cp_isolation=_SINGLE_BYTE).best()
    if best is None:
        raise InputError(f"The file is not UTF-8 and its code page is unclear. Set {option('encoding')}.")
    return best.encoding
