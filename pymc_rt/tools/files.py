"""Writes files so that a failure leaves the earlier ones whole."""

import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from io import IOBase
from pathlib import Path

from pymc_rt.errors import InputError

SCRATCH_PREFIX = ".writing-"
# HDF5 can crash when a write of its own fails, so a file of up to so many bytes is made in memory.
_MOST_IN_MEMORY = 200_000_000


def shown_source(source: str) -> str:
    """A path as it is, or a URL without its credentials, query and fragment, which may hold secrets."""
    # A password may hold a / or a ?, but is no port. `Path` leaves one slash after the scheme.
    credentials = r"[^/?#]*@|[^/?#:\[]*:(?!\d*(?:[/?#]|$))[^@]*@"
    url = re.match(rf"\s*([a-z][a-z\d+.-]+:[/\\]+)(?:{credentials})?([^?#]*)", source, re.I | re.S)
    return url[1] + url[2] if url else source


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace their namesakes in `folder`: all of them, or none."""
    try:
        scratch = tempfile.TemporaryDirectory(dir=folder, prefix=SCRATCH_PREFIX, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"Cannot write in {str(folder)!r}: {error.strerror}. Write elsewhere.") from error
    with scratch:
        new, old = Path(scratch.name, "new"), Path(scratch.name, "old")
        new.mkdir()
        old.mkdir()
        yield new
        with _uninterrupted():
            _replace_all(sorted(new.iterdir(), key=lambda file: file.stat().st_size), folder, old)


def _replace_all(files: list[Path], folder: Path, backups: Path) -> None:
    replaced: list[Path] = []
    for file in files:
        if (folder / file.name).is_dir():
            raise InputError(f"{str(folder / file.name)!r} is a folder. Move it, or write elsewhere.")
    try:
        for file in files:
            target = folder / file.name
            # The last, which is the largest, never has to be put back.
            if target.exists() and file != files[-1]:
                shutil.copy2(target, backups)
            os.replace(file, target)
            replaced.append(target)
    except OSError as error:
        for done in replaced:
            if (backups / done.name).exists():
                os.replace(backups / done.name, done)
            else:
                done.unlink()
        raise OSError(
            f"Cannot replace {str(target)!r} ({error.strerror or error}), so nothing was changed. If another "
            "program has it open, close it there and try again."
        ) from error


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Gives any failure to write as one line. HDF5 raises several kinds of error for a full disk."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        number = getattr(error, "errno", None)
        reason = os.strerror(number) if number else str(error).split("\n")[0]
        raise OSError(f"Cannot write {name} ({reason}), so nothing was changed. Is the disk full?") from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IOBase]:
    """A file to write, which then takes the place of `path`."""
    name = Path(path).name
    with (
        staging(Path(path).parent) as scratch,
        writing(name),
        tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY, dir=str(scratch.parent)) as content,
        (scratch / name).open("wb") as file,
    ):
        yield content
        content.seek(0)
        shutil.copyfileobj(content, file)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if caught:
        signal.raise_signal(signal.SIGINT)
