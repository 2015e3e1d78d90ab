"""Writes files so that a failure leaves the earlier ones whole."""

import os
import re
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pymc_rt.errors import InputError


def shown_source(source: str) -> str:
    """A path as it is, or a URL without its credentials, query and fragment, which may hold secrets."""
    # A password may hold a / or a ?, but is no port. `Path` leaves one slash after the scheme.
    credentials = r"[^/?#]*@|[^/?#:\[]*:(?!\d*(?:[/?#]|$))[^@]*@"
    url = re.match(rf"\s*([a-z][a-z\d+.-]+:[/\\]+)(?:{credentials})?([^?#]*)", source, re.I | re.S)
    return url[1] + url[2] if url else source


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace their namesakes in `folder`, once all are written."""
    try:
        scratch = tempfile.TemporaryDirectory(dir=folder, prefix=".writing-")
    except OSError as error:
        raise InputError(
            f"Cannot write in {str(folder)!r}: {error.strerror}. Choose another folder."
        ) from error
    with scratch:
        yield Path(scratch.name)
        written = sorted(Path(scratch.name).iterdir())
        for file in written:
            if (folder / file.name).is_dir():
                raise InputError(f"{str(folder / file.name)!r} is a folder. Move it, or write elsewhere.")
        with _uninterrupted():
            for file in written:
                os.replace(file, folder / file.name)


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
