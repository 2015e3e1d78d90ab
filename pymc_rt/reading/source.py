"""From a path, a URL or an open file to bytes within a size limit, and from bytes to text."""

import base64
import bz2
import gzip
import http.client
import io
import lzma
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
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from pymc_rt.errors import InputError
from pymc_rt.reading.messages import CUT_IT, option
from pymc_rt.tools.files import shown_source

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame | pd.Series

MAX_BYTES = 1_000_000_000
SILENCE_SECONDS = 30.0
DOWNLOAD_SECONDS = 900.0
_CHUNK, _SAMPLE_BYTES = 1 << 20, 20_000_000
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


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
            f"Give a path, a URL, an open file or a DataFrame, not {type(source).__name__}.{advice}"
        )
    try:
        was_text = isinstance(source.read(0), str)
        return _unpack(_drain(source.read)), was_text
    except UnicodeError as error:
        raise InputError(f"The open file cannot be decoded ({error}). Open it in binary mode.") from error


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"The input is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB. {CUT_IT}")


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are xls, xlsx or ods. Any zip archive is checked for its unpacked size."""
    if not data.startswith(b"PK\x03\x04"):
        return data.startswith(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        return not {"[Content_Types].xml", "META-INF/manifest.xml"}.isdisjoint(archive.namelist())


def _read_path(path: Path) -> bytes:
    try:
        path = path.expanduser()
        _check_size(path.stat().st_size)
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
            _check_size(announced)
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
        _check_size(content.tell())
        if deadline is not None and time.monotonic() > deadline:
            raise TimeoutError(f"timed out after {DOWNLOAD_SECONDS:.0f} seconds")
    return content.getvalue()


def _unpack(data: bytes) -> bytes:
    try:
        for signature, decompressor in _DECOMPRESSORS.items():
            if data.startswith(signature):
                data = _drain(decompressor(io.BytesIO(data)).read)
        if not data.startswith(b"PK\x03\x04") or is_workbook(data):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
            if len(names) != 1:
                raise InputError(f"The archive holds {len(names)} files. Unpack the one you need.")
            return archive.read(names[0])
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"The compressed file or workbook is damaged: {error}.") from error


def decode(data: bytes, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """The text without a byte-order mark. A code page that had to be detected is noted."""
    if encoding is None:
        encoding = _encoding_of(data)
        if notes is not None and not encoding.startswith("utf"):
            notes.append(f"text taken to be {encoding}: if names look wrong, set {option('encoding')}")
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"The file is not {encoding}: {error}. Set {option('encoding')}.") from error


def _encoding_of(data: bytes) -> str:
    if b"\x00" not in data[:100]:  # Unlike UTF-16 and UTF-32.
        with suppress(UnicodeDecodeError):
            data.decode()
            return "utf-8"
        # Digits and repeated names say nothing of a code page, and would drown the few words that do.
        data = b" ".join(dict.fromkeys(re.findall(rb'[^\d,;\t\r\n"]+', data[:_SAMPLE_BYTES])))
    import chardet  # Slow to import, and most files are UTF-8.

    return chardet.detect(data, compat_names=False, prefer_superset=True)["encoding"] or "utf-8"
