"""From a path, a URL or an open file to bytes within a size limit, and from bytes to text."""

import base64
import codecs
import gzip
import http.client
import io
import os
import re
import string
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeAlias

import charset_normalizer
import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.messages import option, quoted
from pymc_rt.tools.files import shown_source

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame | pd.Series

MAX_BYTES = 1_000_000_000
MAX_CELLS = 300_000_000
SILENCE_SECONDS = 30.0
DOWNLOAD_SECONDS = 900.0
_CHUNK = 1 << 20


def fetch(source: Source) -> tuple[bytes, bool]:
    """The content, and whether it came as text, in which case it is now UTF-8."""
    if isinstance(source, str) and source.lower().startswith(("http://", "https://")):
        return _unpack(_download(source)), False
    if isinstance(source, str) and source == "-":
        source = getattr(sys.stdin, "buffer", sys.stdin)
    if isinstance(source, str | os.PathLike):
        return _unpack(_read_path(Path(source))), False
    if not hasattr(source, "read"):
        advice = " Convert it with .to_pandas()." * hasattr(source, "to_pandas")
        raise InputError(
            "The source must be a path, a URL, an open file or a pandas DataFrame, "
            f"not {type(source).__name__}.{advice}"
        )
    try:
        was_text = isinstance(source.read(0), str)
        return _unpack(_drain(source.read)), was_text
    except UnicodeError as error:
        raise InputError(f"The open file cannot be decoded ({error}). Open it in binary mode.") from error


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The input is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Cut it to the places and columns you need."
        )


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"A table of {rows:,} rows by {columns:,} columns is past the limit of {MAX_CELLS:,} cells. "
            "Cut it to the places and columns you need."
        )


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are an xlsx or ods workbook. Any zip archive is checked for its unpacked size."""
    if not data.startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        return not {"[Content_Types].xml", "META-INF/manifest.xml"}.isdisjoint(archive.namelist())


def _read_path(path: Path) -> bytes:
    try:
        path = path.expanduser()
        check_size(path.stat().st_size)
        with path.open("rb") as stream:
            return _drain(stream.read)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", error)
    # Raised out here, so that no chained error repeats what may be a mistyped URL.
    raise InputError(f"Cannot read {shown_source(str(path))!r}: {cause}.")


def _http_request(url: str) -> urllib.request.Request:
    """As a browser would send it. What is already escaped stays so."""
    parts = urllib.parse.urlsplit(url.strip())
    credentials, _, host = parts.netloc.rpartition("@")
    path, query = (urllib.parse.quote(part, safe=string.punctuation) for part in (parts.path, parts.query))
    address = parts._replace(netloc=host, path=path, query=query).geturl()
    request = urllib.request.Request(address, headers={"User-Agent": "pymc-rt"})
    if credentials:
        login = urllib.parse.unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(login).decode()}")
    return request


def _download(url: str) -> bytes:
    """The text of urllib's errors may repeat the URL with its secrets, so none is passed on or chained."""
    try:
        with urllib.request.urlopen(_http_request(url), timeout=SILENCE_SECONDS) as response:
            announced = int(response.headers.get("Content-Length") or 0)
            check_size(announced)
            # read1 returns whatever has arrived, so a trickling server cannot outlast the deadline.
            data = _drain(response.read1, deadline=time.monotonic() + DOWNLOAD_SECONDS)
        if len(data) >= announced:
            return data
        cause = f"it stopped after {len(data):,} of {announced:,} bytes"
    except InputError:
        raise
    except urllib.error.HTTPError as error:
        cause = f"the server answered {error.code} {http.client.responses.get(error.code, '')}".strip()
    except OSError as error:
        reason = error.reason if isinstance(error, urllib.error.URLError) else error
        cause = str(reason) if isinstance(reason, OSError) else "the address is not valid"
    except (ValueError, http.client.HTTPException):
        cause = "the address or the server's answer is not valid"
    raise InputError(f"Cannot download {shown_source(url)}: {cause}.")


def _drain(read: Callable[[int], str | bytes], deadline: float | None = None) -> bytes:
    content = io.BytesIO()
    while chunk := read(_CHUNK):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        check_size(content.tell())
        if deadline is not None and time.monotonic() > deadline:
            raise TimeoutError(f"timed out after {DOWNLOAD_SECONDS:.0f} seconds")
    return content.getvalue()


def _unpack(data: bytes) -> bytes:
    try:
        if data.startswith(b"\x1f\x8b"):
            return _drain(gzip.GzipFile(fileobj=io.BytesIO(data)).read)
        if data.startswith(b"PK\x03\x04") and not is_workbook(data):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = [name for name in archive.namelist() if not name.endswith("/")]
                names = [name for name in names if not name.startswith("__MACOSX/")]
                if len(names) != 1:
                    raise InputError(f"The archive holds {len(names)} files. Unpack the one you need.")
                return archive.read(names[0])
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"The compressed file or workbook is damaged: {error}.") from error
    return data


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
