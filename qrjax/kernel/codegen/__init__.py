"""Write a traced step as LLVM's text, in which each number is a vector with a lane for each path.

From the bottom up: `ir`, `memory` and `arrays` write values and arrays; `scalar_ops`, `elementary`
and `array_ops` have a function for each of JAX's primitives; `lowering` walks the traced code; and
`lanes` writes the function around it, which feeds paths to lanes.
"""
