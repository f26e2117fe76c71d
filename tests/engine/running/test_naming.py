"""A checkpoint's name depends on what its job holds, and on nothing else."""

import dataclasses
import importlib
import pkgutil
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.engine.agent import Agent
from qrjax.engine.record import EveryEvent, Log, Recorder
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Job
from qrjax.engine.running.naming import class_label, counted_fields, job_name
from qrjax.engine.running.old_checkpoints import old_name
from qrjax.engine.setup import Setup, is_user_class, node_classes
from qrjax.model import Part
from qrjax.model.influences.protocol import Influence
from qrjax.model.next_event.protocol import NextEvent
from qrjax.model.numerics.time import Time
from qrjax.trading import EveryFill, ImbalanceStrategy, MarketMaker, NoRace, SignalStrategy


def trading(market, strategy, recorder=None, **venue):
    trader = qrjax.Venue(**venue).trader(strategy, market)
    return Setup(market.parameters(), Time.of(1), trader, recorder or Recorder())


def job_of(*setups):
    return Job("Trading", Batch.of(setups), paths=1, seed=0, summarise=print)


def name_of(*setups):
    return job_name(job_of(*setups), None)


def test_renaming_every_class_keeps_the_name(anchored):
    setup = trading(anchored, MarketMaker(), EveryFill(64), race=NoRace())
    name = name_of(setup)
    ours = {cls: cls.__name__ for cls in node_classes(setup) if cls.__module__.startswith("qrjax")}
    assert len(ours) > 10
    try:
        for cls, old in ours.items():
            cls.__name__ = cls.__qualname__ = f"Other{old}"
        assert name_of(setup) == name
    finally:
        for cls, old in ours.items():
            cls.__name__ = cls.__qualname__ = old


def test_parts_that_differ_only_by_their_class_have_other_names(msft):
    alike = {"threshold": 0.5, "max_inventory": 10.0, "order_size": 1.0}
    maker = MarketMaker(**alike)
    setups = [
        trading(msft, maker),
        trading(msft, SignalStrategy(**alike), latency="fitted"),
        trading(msft, ImbalanceStrategy(**alike)),
        trading(msft, maker, race=NoRace()),
        trading(msft, maker, EveryFill(64)),
        trading(msft, maker, EveryEvent(64)),
    ]
    assert len({name_of(setup) for setup in setups}) == len(setups)


def test_what_changes_no_stored_number_keeps_the_name(msft):
    usual = name_of(trading(msft, MarketMaker(), EveryFill(64)))
    assert name_of(trading(msft, MarketMaker(), EveryFill(128), maker_fee=0.001)) == usual


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


def test_no_two_classes_of_one_role_look_alike_to_a_checkpoint():
    """If this fails, give the newer of the two classes a `_checkpoint_label`."""
    for module in pkgutil.walk_packages(qrjax.__path__, "qrjax."):
        if module.name.split(".")[1] in ("trading", "execution", "studies", "calibration", "paper"):
            importlib.import_module(module.name)
    for role in (Agent, Recorder, NextEvent, Influence, *Part.__subclasses__()):
        by_looks = defaultdict(list)
        for cls in subclasses(role) - {Log}:
            # Each environment makes a class for its own agent, which no checkpoint ever holds.
            is_made_at_run_time = "<locals>" in cls.__qualname__
            if is_user_class(cls) or is_made_at_run_time or not dataclasses.is_dataclass(cls):
                continue
            never_none = {x.name for x in dataclasses.fields(cls) if x.default is not None}
            looks = (class_label(cls), frozenset(never_none).intersection(counted_fields(cls)))
            by_looks[looks].append(cls.__name__)
        assert [names for names in by_looks.values() if len(names) > 1] == []


def test_sweeps_of_fees_with_other_numbers_of_points_share_no_checkpoint(msft, tmp_path):
    def sweep(fees, **options):
        return qrjax.sweep(msft, "market-maker", {"maker_fee": fees}, 20, 12, **options)

    sweep([0, 0.001], checkpoint=tmp_path)
    fees = [0, 0.001, 0.002]
    assert sweep(fees, checkpoint=tmp_path).to_frame().equals(sweep(fees).to_frame())


def test_an_old_name_that_other_jobs_had_too_is_not_looked_for(msft):
    def sweep(name):
        return job_of(*(trading(msft, MarketMaker(), **{name: x}) for x in (0.001, 0.002)))

    assert old_name(sweep("latency"), None)
    assert old_name(sweep("maker_fee"), None) is None


def name_with(market, helper):
    class Mine(qrjax.Strategy):
        def update(self, state, view):
            return state, qrjax.Action(take=jnp.int32(helper(view.book.imbalance)))

    return name_of(trading(market, Mine()))


def test_editing_a_strategy_makes_another_job(msft):
    def name(shares):
        return name_with(msft, lambda imbalance: shares)

    assert name(1) == name(1) != name(2)


def test_the_weights_inside_a_helper_are_part_of_a_job(msft):
    def name(last):
        weights = np.float32([1] * 2000 + [last])
        key = jax.random.key(0)
        inner = jax.jit(lambda x: (x * weights).sum() + jax.random.normal(key))
        return name_with(msft, jax.jit(lambda x: jax.lax.cond(x > 0, inner, jnp.sin, x)))

    assert name(1) == name(1) != name(2)


def test_code_that_calls_back_into_python_has_no_name(msft):
    assert name_with(msft, lambda x: jax.pure_callback(np.sign, x, x)) is None


def test_a_setting_that_has_no_plain_value_is_refused(msft):
    job = dataclasses.replace(job_of(trading(msft, MarketMaker())), settings=(object(),))
    with pytest.raises(TypeError, match="cannot be named after"):
        job_name(job, None)
