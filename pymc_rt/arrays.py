"""Array types used in annotations."""

import datetime
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Counts: TypeAlias = pd.Series | pd.DataFrame | ArrayLike
Day: TypeAlias = str | int | np.integer | datetime.date | np.datetime64
