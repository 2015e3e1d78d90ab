import bz2
import gzip
import http.server
import io
import lzma
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlwt

from pymc_rt import InputError, read_counts
from pymc_rt.reading import column, source
from pymc_rt.tools.files import shown_source

TEXT = b"date,cases\n2020-03-01,5\n2020-03-02,3\n2020-03-03,8\n"
COUNTS = [5, 3, 8]


@pytest.fixture
def frame():
    return pd.DataFrame({"date": pd.date_range("2020-03-01", periods=3), "dep": "01", "cases": COUNTS})


def test_paths_open_files_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "counts.txt"
    path.write_bytes(TEXT)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT)))
    for each in (path, str(path), io.StringIO(TEXT.decode()), "-"):
        assert read_counts(each).tolist() == COUNTS


def test_what_is_no_file_is_refused(tmp_path):
    for each in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            read_counts(each)
    with pytest.raises(InputError, match="not list"):
        read_counts(COUNTS)


def test_compressed_files(read):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("counts.csv", TEXT)
    for data in (packed.getvalue(), gzip.compress(TEXT), bz2.compress(TEXT), lzma.compress(TEXT)):
        assert read(data).tolist() == COUNTS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(TEXT, mtime=0)[:-12], "damaged"),
        (bz2.compress(TEXT)[:-12], "damaged"),
        (lzma.compress(TEXT)[:30] + b"garbled" * 9, "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "Parquet file cannot be read"),
        (b"\xd0\xcf\x11\xe0", "workbook cannot be read"),
    ],
    ids=["gzip", "bz2", "xz", "zip", "parquet", "xls"],
)
def test_unreadable_formats_are_named(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_parquet(tmp_path, frame):
    frame.astype({"dep": "category"}).set_index("date").to_parquet(tmp_path / "counts")
    counts = read_counts(tmp_path / "counts")
    assert (counts.name, counts.tolist(), counts.index.day.tolist()) == ("01", COUNTS, [1, 2, 3])


def test_the_sheet_with_data_is_found_and_several_are_listed(tmp_path, frame):
    path = tmp_path / "counts.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Provisional"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Cases", startrow=2, startcol=1, index=False)
    assert read_counts(path).tolist() == COUNTS
    with pd.ExcelWriter(path, mode="a") as book:
        frame.assign(cases=[1, 0, 2]).to_excel(book, sheet_name="Revised", index=False)
    with pytest.raises(InputError, match=r"'Cases', 'Revised'.*--sheet"):
        read_counts(path)
    assert read_counts(path, sheet="revised").tolist() == [1, 0, 2]


def test_ods_and_xls(tmp_path, frame):
    frame.to_excel(tmp_path / "counts.ods", index=False)
    book = xlwt.Workbook()
    sheet = book.add_sheet("Cases")
    for row, (day, n) in enumerate([("date", "cases"), *zip(frame.date, COUNTS, strict=True)]):
        sheet.write(row, 0, day, xlwt.easyxf(num_format_str="DD/MM/YY"))
        sheet.write(row, 1, n)
    book.save(tmp_path / "counts.xls")
    for name in ("counts.ods", "counts.xls"):
        assert read_counts(tmp_path / name).to_dict() == dict(zip(frame.date, COUNTS, strict=True))


@pytest.mark.parametrize(("wrapper", "lines"), [("%s", False), ("%s", True), ('{"n": 3, "data": %s}', False)])
def test_json_records(read, frame, wrapper, lines):
    counts = read(wrapper % frame.to_json(orient="records", date_format="iso", lines=lines))
    assert (counts.name, counts.to_dict()) == ("01", dict(zip(frame.date, COUNTS, strict=True)))


def test_size_limits(read, tmp_path, monkeypatch):
    path = tmp_path / "huge.csv"
    path.write_bytes(TEXT * 10)
    monkeypatch.setattr(source, "MAX_BYTES", 200)
    for each in (path, io.BytesIO(TEXT * 10), io.BytesIO(gzip.compress(TEXT * 10))):
        with pytest.raises(InputError, match="larger than the limit"):
            read_counts(each)
    monkeypatch.setattr(column, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read(TEXT)


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/silent":
            self.server.finished.wait()
        elif self.path.startswith("/absent") or "%25" in self.path:
            self.send_error(404, f"No {self.path}")
        elif self.path.startswith("/garbled"):
            self.wfile.write(self.requestline.encode())
        elif self.path.startswith("/private") and self.headers["Authorization"] != "Basic YW5uOlNFQ1JFVA==":
            self.send_error(401)
        else:
            self.send_response(200)
            self.send_header(
                "Content-Length", {"/cut": 999, "/huge": 10**12}.get(self.path.partition("?")[0], len(TEXT))
            )
            self.end_headers()
            self.wfile.write(TEXT)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def url(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.finished = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.finished.set()
        server.shutdown()


@pytest.mark.parametrize("path", ["/counts.csv", "/données 2024.csv?région=Île de Ré", "/a%20b.csv"])
def test_a_url_is_downloaded(url, path):
    assert read_counts(url + path).tolist() == COUNTS


@pytest.mark.parametrize(
    ("path", "message"), [("/absent", "404"), ("/cut", "stopped after"), ("/huge", "larger than the limit")]
)
def test_a_failed_download_is_explained(url, path, message):
    with pytest.raises(InputError, match=message):
        read_counts(url + path)


@pytest.mark.parametrize(
    ("limit", "seconds", "path"),
    [("SILENCE_SECONDS", 0.1, "/silent"), ("DOWNLOAD_SECONDS", -1, "/counts.csv")],
)
def test_a_slow_server_times_out(url, monkeypatch, limit, seconds, path):
    monkeypatch.setattr(source, limit, seconds)
    with pytest.raises(InputError, match="timed out"):
        read_counts(url + path)


def with_secrets(url, path):
    return f"{url.replace('//', '//ann:SECRET@')}{path}?token=SECRET#SECRET"


def test_credentials_are_sent_and_stay_out_of_the_result(url):
    counts = read_counts(with_secrets(url, "/private.csv"))
    assert counts.tolist() == COUNTS
    assert "SECRET" not in f"{counts.name} {counts.attrs}"


@pytest.mark.parametrize("path", ["/absent", "/cut", "/garbled", "x/bad-port"])
@pytest.mark.parametrize("kind", [str, Path])
def test_an_error_names_the_address_without_its_secrets(url, path, kind):
    with pytest.raises(InputError, match=path.rpartition("/")[2]) as raised:
        read_counts(kind(with_secrets(url, path)))
    assert "SECRET" not in str(raised.value)
    assert raised.value.__context__ is None


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://ann:p@ss@example.org:8080/a.csv?to=b@c&key=1#top", "https://example.org:8080/a.csv"),
        ("HTTP://ann:p/s?s@example.org/a.csv", "HTTP://example.org/a.csv"),
        ("https://example.org:443/repo@main/a.csv#key", "https://example.org:443/repo@main/a.csv"),
        ("C:/cases #2?.csv", "C:/cases #2?.csv"),
    ],
)
def test_a_source_is_shown_without_secrets(given, shown):
    assert shown_source(given) == shown


def test_the_reader_imports_no_pymc():
    code = "import sys, pymc_rt.reading.levels; print({'pymc', 'pytensor', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_an_error_in_a_workbook_is_no_blank(tmp_path, frame):
    frame.assign(cases=[5, "#REF!", 8]).to_excel(tmp_path / "counts.xlsx", index=False)
    with pytest.raises(InputError, match="'#REF!' in 'cases'"):
        read_counts(tmp_path / "counts.xlsx")
