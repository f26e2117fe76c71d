"""The doctor describes an installation without timing it, and names a cache that cannot be used."""

import qrjax


def test_without_a_benchmark_nothing_is_timed():
    checkup = qrjax.doctor(benchmark=0)
    assert checkup.events_per_second == checkup.seconds_to_ready == {}
    assert checkup.cache_fault is None
    assert f"MB in {checkup.cache_folder}" in repr(checkup)


def test_a_cache_that_cannot_be_written_is_named(monkeypatch, tmp_path):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("QRJAX_CACHE", str(tmp_path / "a file" / "cache"))
    assert "until QRJAX_CACHE names a writable folder" in repr(qrjax.doctor(benchmark=0))
