"""What has changed since an earlier result: the epidemic, or only our view of that earlier day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rt.report.latest import NOT_ESTIMATED, trend_of
from pymc_rt.report.view import View
from pymc_rt.tools.series import day_label


class Change(NamedTuple):
    earlier: pd.Series
    now: pd.Series
    # What today's fit says of the earlier answer's day, or NaN.
    revised: float

    @classmethod
    def of(cls, view: View, earlier: pd.Series | None) -> "Change | None":
        return (
            None if earlier is None else cls(earlier, view.latest, view.summary.R.get(earlier.name, np.nan))
        )

    @property
    def trends(self) -> tuple[str, str]:
        return trend_of(self.earlier.p_above_1), trend_of(self.now.p_above_1)

    @property
    def real(self) -> float:
        return float(self.now.R - self.revised)

    @property
    def revision(self) -> float:
        return float(self.revised - self.earlier.R)

    @property
    def cause(self) -> str:
        """Whichever moved R further in the direction that the probability of growth went."""
        if np.isnan(self.revised) or NOT_ESTIMATED in self.trends:
            return ""
        direction = np.sign(self.now.p_above_1 - self.earlier.p_above_1)
        real, revision = direction * self.real, direction * self.revision
        if real + revision <= 0:
            return "a change in the uncertainty"
        if min(real, revision) > (real + revision) / 3:
            return "a real change and a revision"
        return "mostly a real change" if real > revision else "mostly a revision"

    def __str__(self) -> str:
        before, after = self.trends
        day, trend = (
            day_label(self.earlier.name),
            f"is still {after}" if before == after else f"went from {before} to {after}",
        )
        opening = f"The trend {trend}. The earlier answer for {day} was {self.earlier.R:.2f}"
        if np.isnan(self.revised):
            return f"{opening}, and this fit has no R for that day."
        opening += f", which today's data revise to {self.revised:.2f}."
        if self.now.name == self.earlier.name:
            return opening
        moved = (
            f"has {'risen' if self.real > 0 else 'fallen'} by {abs(self.real):.2f}"
            if abs(self.real) >= 0.005
            else "has not changed"
        )
        return f"{opening} Since that day R {moved}."
