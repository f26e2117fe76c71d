"""Run any function of arrays as a kernel, and the same under JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.compiled import Kernel, obstacle_to
from qrjax.kernel.loop import Loop, once, shapes_of
from qrjax.kernel.machine import this_processor
from qrjax.kernel.rows import unpacked, words_of


def loop_of(function, *batches, shared=()):
    like = shapes_of(([x[0] for x in batches], list(shared)))
    results = jax.eval_shape(function, *like[0], *like[1])
    return Loop(once(lambda given, _: function(*given[0], *given[1])), like, results)


def by_kernel(function, *batches, shared=(), lanes=None):
    """Each of `batches` has a first axis of paths. The `shared` arrays follow them as arguments."""
    loop = loop_of(function, *batches, shared=shared)
    assert obstacle_to(loop) is None, obstacle_to(loop)
    paths = len(batches[0])
    leaves = [Argument(x, np.arange(paths)) for x in batches] + [Argument(x) for x in shared]
    arguments = Arguments.of(leaves, paths)
    rows = np.zeros((paths, words_of(loop.state)), np.uint32)
    kernel = Kernel.of(loop, arguments.varies, lanes or this_processor().lanes)
    assert kernel.run(arguments, rows, (), budget=paths).all()
    return unpacked(rows, loop.state)


def by_jax(function, *batches, shared=()):
    return jax.jit(jax.vmap(lambda *own: function(*own, *map(jnp.asarray, shared))))(*batches)


def assert_as_in_jax(function, *batches, shared=(), rtol=0.0, atol=0.0, lanes=None):
    """The function returns a dict, so that a failure names its operation."""
    got = by_kernel(function, *batches, shared=shared, lanes=lanes)
    for name, wanted in by_jax(function, *batches, shared=shared).items():
        assert got[name].dtype == wanted.dtype, name
        if wanted.dtype.kind == "f" and (rtol or atol):
            np.testing.assert_allclose(got[name], wanted, rtol, atol, err_msg=name)
        else:
            np.testing.assert_array_equal(got[name], wanted, err_msg=name)


def operations_in(loops):
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from names(inner)

    return {name for loop in loops for name in names(loop.traced.jaxpr.jaxpr)}
