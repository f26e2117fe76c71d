import dataclasses
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import qrjax
from qrjax import QrjaxError
from qrjax.market.archive import FORMAT_VERSION
from qrjax.market.loading import PRESET_FOLDER, PRESETS
from qrjax.market.real_day import RealDay


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def flat_day(market):
    return RealDay(times=[0, 60], prices=[market.price] * 2, knots=[0, 60], progress=[0, 60])


def rewrite(source, target, change):
    old = members(source)
    header = json.loads(old["market.json"])
    change(header)
    with zipfile.ZipFile(target, "w") as new:
        for name, content in (old | {"market.json": json.dumps(header)}).items():
            new.writestr(name, content)
    return target


def test_a_saved_market_comes_back_whole(msft, tmp_path):
    market = msft.with_impact(m_plus=0.01, m_minus=0.02, tau=300, beta=0.5)
    market.save(tmp_path / "new" / "model")
    loaded = qrjax.load(tmp_path / "new" / "model")
    for field in dataclasses.fields(market):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(market, field.name))


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_saved_as_it_was_stored(name, tmp_path):
    qrjax.load(name).save(tmp_path / "model")
    stored = Path(qrjax.__file__).parent / "presets" / f"{name}.qrjax"
    assert members(tmp_path / "model") == members(stored)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_market_of_an_old_format_is_saved_in_the_newest_and_stays_the_same(version, tmp_path):
    old = qrjax.load(Path(__file__).parents[1] / "release" / f"format-{version}" / "model.qrjax")
    old.save(tmp_path / "model")
    assert json.loads(members(tmp_path / "model")["market.json"])["version"] == FORMAT_VERSION
    loaded = qrjax.load(tmp_path / "model")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(old))
    assert repr(loaded) == repr(old)


def test_every_part_comes_back_whole(anchored, tmp_path):
    market = anchored.replace(day=flat_day(anchored), multiplier=50)
    market.save(tmp_path / "model")
    loaded = qrjax.load(tmp_path / "model")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(market))
    assert repr(loaded) == repr(market)


def test_each_part_is_checked_against_the_rest(msft, anchored):
    for market, changes, message in [
        (anchored, {"anchor": "yes"}, "anchor must come from qrjax.anchor"),
        (anchored, {"anchor": None}, "order_flow needs an anchor"),
        (anchored, {"start_books": anchored.start_books[:2]}, "one start gap for each"),
        (anchored, {"m_plus": 0.01}, "m must be 0"),
        (anchored, {"day": flat_day(anchored), "price": 1}, "start at the first price"),
        (msft, {"day": flat_day(msft)}, "day needs an anchor"),
        (msft, {"m_minus": np.inf}, "impact parameter is not finite"),
    ]:
        with pytest.raises(QrjaxError, match=message):
            market.replace(**changes)


def test_a_failed_save_keeps_the_old_file(msft, tmp_path):
    msft.save(tmp_path / "model")
    with pytest.raises(QrjaxError, match="not plain data"):
        msft.replace(provenance={"x": object()}).save(tmp_path / "model")
    assert qrjax.load(tmp_path / "model").name == "msft-2012"
    assert len(list(tmp_path.iterdir())) == 1


def test_damage_anywhere_is_refused_or_harmless(msft, tmp_path):
    path = tmp_path / "model"
    msft.save(path)
    whole = path.read_bytes()
    rng = np.random.default_rng(0)
    refused = 0
    for at in [*rng.integers(0, len(whole), 30), *rng.integers(len(whole) - 700, len(whole), 60)]:
        for content in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(content)
            try:
                np.testing.assert_array_equal(qrjax.load(path).sizes, msft.sizes)
            except QrjaxError:
                refused += 1
    assert refused > 120


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.update(version=99), "version 99.*Upgrade"),
        (lambda h: h.pop("tick"), "damaged"),
        (lambda h: h.update(mes=[0, 1, 1, 1]), "mes must be"),
        (lambda h: h.update(projection=[{"feature": "Moon", "fields": {}}]), "'Moon'.*define"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(msft, tmp_path, change, message):
    msft.save(tmp_path / "good")
    with pytest.raises(QrjaxError, match=message):
        qrjax.load(rewrite(tmp_path / "good", tmp_path / "bad", change))


def test_tables_are_checked(msft):
    with pytest.raises(ValueError, match="read-only"):
        msft.mean_waits[:] = 1
    with pytest.raises(QrjaxError, match="probabilities must sum to 1"):
        msft.replace(probabilities=2 * msft.probabilities)
    with pytest.raises(QrjaxError, match="m must be a finite number"):
        msft.with_impact(float("nan"))


def test_the_constructed_preset_says_so_wherever_it_shows():
    market = qrjax.load("pfe-like")
    run = qrjax.simulate(market, "5min", 4096, record="5min")
    with pytest.warns(qrjax.QrjaxWarning, match="lie outside the range"):
        study = qrjax.impact(market, qrjax.Metaorder([0], [100]), 16, baseline=False)
    shown = [repr(market), market._repr_html_(), repr(run), repr(study)]
    for text in (*shown, run.plot().get_suptitle(), study.plot().get_suptitle()):
        assert "constructed" in text


@pytest.mark.slow
@pytest.mark.oldest
def test_the_constructed_preset_has_its_targets():
    market = qrjax.load("pfe-like").with_impact(0)
    assert 5.5 * market.events_per_hour == pytest.approx(120_000, rel=0.05)
    assert market.volume_per_hour / market.mes[0] == pytest.approx(1200, rel=0.05)
    assert qrjax.simulate(market, "5min", 8192).mid_change_std.value == pytest.approx(2.8, rel=0.05)
    assert np.log10(market.latency.mode) + 9 == pytest.approx(4.47, abs=0.03)


def test_users_text_stays_text(msft):
    market = msft.replace(name="<b>$\\x$\x1b[2J")
    assert "<b>$" not in market._repr_html_()
    assert "\x1b" not in repr(market)
    figure = qrjax.simulate(market.replace(name="$\\x$"), 1, 16).plot()
    figure.canvas.draw()
    assert "$\\x$" in figure.get_suptitle()


def test_a_change_that_the_paths_would_ignore_is_refused(anchored, msft):
    day = anchored.replace(day=flat_day(anchored))
    for change, cause in [
        (lambda: anchored.replace(volume_per_hour=4.6e6), "cannot be set"),
        (lambda: msft.replace(events_per_hour=9), "cannot be set"),
        (lambda: anchored.replace(sizes=anchored.sizes[..., ::-1]), "come from its order_flow"),
        (lambda: anchored.with_impact(tau=5), "an impact law takes"),
        (lambda: day.replace(day_deviation=0.3), "pace of the day"),
        (lambda: anchored.replace(daily_profile=(3.0,) + (1.0,) * 12), "law stay flat"),
        (lambda: anchored.replace(day_deviation=0.3), "to qrjax.stress instead"),
        (lambda: anchored.replace(price=35), "in currency, give 3500"),
        (lambda: anchored.replace(tick=0.25).replace(price=800), "in currency, give 3200"),
    ]:
        with pytest.raises(qrjax.QrjaxError, match=cause):
            change()
    assert anchored.replace(price=35, tick=0.01).price == 35


def test_rates_that_a_change_outdates_say_so(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="measured before mean_waits changed"):
        slow = msft.replace(mean_waits=2 * msft.mean_waits)
    assert "no longer holds" in repr(slow)
    assert "no longer holds" not in repr(slow.replace(events_per_hour=1.0, volume_per_hour=1.0))


def test_the_error_and_the_basis_of_y_can_be_given_alone(anchored):
    anchor = anchored.with_law(y_stderr=0.1).with_law(basis="from our own orders").anchor
    assert (anchor.y, anchor.y_stderr, anchor.basis) == (0.5, 0.1, "from our own orders")


def test_a_market_that_was_first_used_under_jit_still_runs():
    market = qrjax.load(PRESET_FOLDER / "msft-2012.qrjax")
    jax.jit(lambda: market.parameters().mean_wait)()
    assert not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(market.parameters()))


def test_copies_of_a_preset_share_their_tables_and_not_their_provenance():
    first = qrjax.load("msft-2012")
    second = qrjax.load("msft-2012")
    first.provenance["note"] = "mine"
    assert first.parameters().events is second.parameters().events
    assert "note" not in second.provenance | qrjax.load("msft-2012").provenance
