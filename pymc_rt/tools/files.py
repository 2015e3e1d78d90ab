"""Writes files so that a failure leaves the earlier ones whole."""

import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pymc_rt.errors import InputError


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
