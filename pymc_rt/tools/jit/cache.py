"""The files of a compiled kernel, in place of Numba's own.

Numba numbers its data files and lists them in an index, which it writes first. After a failed write, or two
at once, the index names other machine code, which then crashes. Here a file's name says what it holds.
"""

import hashlib
import logging
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class KernelFiles:
    """`release` stands for the sources and the compiler. A key is a signature, a processor and bytecode."""

    def __init__(self, stem: Path, release: str, dumps: Callable[[object], bytes]) -> None:
        self.folder, self.kernel, self.dumps = stem.parent, f"{stem.name}.", dumps
        self.current = f"{self.kernel}{_digest(release)}."

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, *rest = key
        types = [str(each) for each in getattr(signature, "args", signature)]
        return self.folder / f"{self.current}{_digest(repr([types, rest]))}.nbc"

    def load(self, key: tuple[Any, ...]) -> object:
        try:
            saved_key, code = pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        # Two types can print alike.
        return code if saved_key == key else None

    def save(self, key: tuple[Any, ...], code: object) -> None:
        self._remove(lambda name: not name.startswith(self.current))
        partial = self.folder / f"{self.current}{uuid.uuid4().hex[:16]}.tmp"
        try:
            partial.write_bytes(self.dumps((key, code)))
            partial.replace(self._path(key))
        except OSError as error:
            logging.getLogger("pymc_rt").warning(
                "A compiled kernel could not be saved in %s (%s), so the next run compiles it again. "
                "Make room there, or set NUMBA_CACHE_DIR to another folder.", self.folder, error.strerror,
            )  # fmt: skip
        finally:
            with suppress(OSError):
                partial.unlink()

    def flush(self) -> None:
        self._remove(lambda name: True)

    def _remove(self, unwanted: Callable[[str], bool]) -> None:
        with suppress(OSError):
            for file in list(self.folder.iterdir()):
                if file.name.startswith(self.kernel) and unwanted(file.name):
                    file.unlink(missing_ok=True)
