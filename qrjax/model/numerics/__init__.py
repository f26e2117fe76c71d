"""Arithmetic that is exact or quick in 32 bits, random draws, and pytrees.

The model is written for one path, so nearly all of its values have one of the three types below.
"""

from jaxtyping import Array, Bool, Float32, Int32

Int = Int32[Array, ""]
Scalar = Float32[Array, ""]
Flag = Bool[Array, ""]
