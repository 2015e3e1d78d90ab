"""Daily influenza cases in Baltimore in the autumn of 1918, with a serial interval for that pandemic.

The counts are from W. H. Frost and E. Sydenstricker (1919), Influenza in Maryland: preliminary statistics of
certain localities, Public Health Reports 34(11), 491-504. The figures are as in EpiEstim's data set Flu1918.
"""

import pandas as pd

CREDIT = "Influenza in Baltimore, 1918 (Frost and Sydenstricker 1919; the figures as in EpiEstim's Flu1918)."
SERIAL_INTERVAL = (0.233, 0.359, 0.198, 0.103, 0.053, 0.027, 0.014, 0.007, 0.003, 0.002, 0.001)
_COUNTS = (
    5, 1, 6, 15, 2, 3, 8, 7, 2, 15, 4, 17, 4, 10, 31, 11, 13, 36, 13, 33, 17, 15, 32, 27, 70, 58, 32, 69, 54,
    80, 405, 192, 243, 204, 280, 229, 304, 265, 196, 372, 158, 222, 141, 172, 553, 148, 95, 144, 85, 143, 87,
    73, 70, 62, 116, 44, 38, 60, 45, 60, 27, 51, 34, 22, 16, 11, 18, 11, 10, 8, 13, 3, 3, 6, 6, 13, 5, 6, 6,
    5, 5, 1, 2, 2, 3, 8, 4, 1, 2, 3, 1, 0,
)  # fmt: skip


def counts() -> pd.Series:
    series = pd.Series(_COUNTS, name="Baltimore, 1918")
    series.attrs["reading"] = CREDIT
    return series
