"""Run one step, written in JAX for one path, over many paths until each ends.

On a CPU the step is lowered to vector code, the *kernel*. The *plain* back end is `lax.scan` under
`vmap`, and serves accelerators, derivatives and any step that cannot be lowered. Nothing here
knows of order books.
"""
