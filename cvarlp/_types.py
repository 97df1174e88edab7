"""Type aliases shared by the whole package."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Label: TypeAlias = Any
Start: TypeAlias = Label | Mapping[Label, float]
Sense: TypeAlias = Literal["reward", "cost"]
Rounding: TypeAlias = Literal["lower", "upper"]
File: TypeAlias = str | PathLike[str]
