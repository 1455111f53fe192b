"""Names for arrays, for annotations. Docstrings give the shapes."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Floats = Array
Ints = Array
Mask = Array
