"""What a page is about."""

from collections.abc import Sequence
from typing import NamedTuple


class Subject(NamedTuple):
    """The disease is None if a serial interval was given without one."""

    title: str | None = None
    disease: str | None = None
    signals: Sequence[str] = ()

    def heading(self, what: str, place: str) -> str:
        of = f" of {self.disease}" if self.disease else ""
        return self.title or f"{what}{of}{f' in {place}' * bool(place)}"

    @property
    def account(self) -> str:
        disease = f"The disease is {self.disease}." if self.disease else "No disease was named."
        return disease + f" The data are {' and '.join(self.signals)}." * bool(self.signals)
