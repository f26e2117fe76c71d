import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from qrjax.model.numerics.random import AliasTable, Stream, normal, random_bits, threefry, uniform

ONES = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("rounds", "counter", "key", "answer"),
    [  # the known answers published with Random123
        (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, (ONES, ONES), (ONES, ONES), (0xFD36D048, 0x2D17272C)),
        (13, (0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
        (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ],
)
def test_threefry_known_answers(rounds, counter, key, answer):
    words = threefry(tuple(map(jnp.uint32, key)), tuple(map(jnp.uint32, counter)), rounds)
    assert tuple(map(int, words)) == answer


def test_the_extreme_words_give_finite_draws():
    words = jnp.array([0, ONES], jnp.uint32)
    assert 0 < uniform(words)[0] < uniform(words)[1] < 1
    np.testing.assert_allclose(normal(words), [-5.2947, 5.2947], atol=2e-3)


def test_normal_is_the_quantile_function():
    words = jnp.asarray(np.linspace(0, ONES, 100_001).astype(np.uint32))
    exact = stats.norm.ppf(np.asarray(uniform(words), float))
    np.testing.assert_allclose(normal(words), exact, atol=1e-5)


@pytest.mark.parametrize("outcomes", [1, 2, 5, 64, 700])
def test_alias_tables_hold_the_law_exactly(outcomes):
    rng = np.random.default_rng(outcomes)
    laws = rng.dirichlet(np.full(outcomes, 0.3), 30) * (rng.uniform(size=(30, outcomes)) < 0.7)
    laws[:, 0] += 1e-3
    laws[0] = 1
    laws[1] = np.eye(outcomes)[-1]
    table = AliasTable.build(laws)
    columns = 2**table.bits
    full = 2 ** (32 - table.bits)
    for law, entries in zip(laws, np.asarray(table.entries, np.int64).reshape(30, -1), strict=True):
        threshold, other = np.divmod(entries, columns)
        mass = (threshold + np.bincount(other, full - threshold, columns)) / 2**32
        np.testing.assert_allclose(mass[:outcomes], law / law.sum(), atol=2**-32)
        assert not mass[outcomes:].any()
        assert not mass[:outcomes][law == 0].any()


def test_alias_draws_follow_the_law():
    law = np.array([0.5, 0.0, 0.01, 0.19, 0.3])
    n = 400_000
    table = AliasTable.build(law)
    key = (jnp.uint32(1), jnp.uint32(2))
    draws = jax.vmap(lambda i: table.draw(0, random_bits(key, i, Stream.EVENT)[0]))(jnp.arange(n))
    assert (abs(np.bincount(draws) / n - law) <= 4 * np.sqrt(law * (1 - law) / n)).all()
