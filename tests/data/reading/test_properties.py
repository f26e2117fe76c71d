"""Seeded properties of the readers: how a day is cut, encoded or damaged changes no event."""

import bz2
import functools
import gzip
import lzma
import os

import numpy as np
import pytest
import zstandard
from pandas.testing import assert_frame_equal

from qrjax.errors import QrjaxError
from tests.data.samples import as_snapshots, as_trades, as_updates, events, lobster, market, opened

SEEDS = range(int(os.environ.get("QRJAX_TEST_SEEDS", 3)))
FORMS = ("mbo", "mbp-10", "lobster", "updates", "snapshots", "events")
PACKINGS = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": functools.partial(lzma.compress, preset=0),
    ".zst": zstandard.ZstdCompressor(write_checksum=True).compress,
}


@functools.cache
def day(form, seed):
    """The tables of one source, and the options that read them."""
    if form in ("mbo", "mbp-10"):
        return (market(500, form, seed=seed),), {}
    pair = tuple(frame[72:] for frame in lobster(market(500, "mbo", seed=seed)))
    if form == "lobster":
        return pair, {}
    if form == "events":
        return (events(market(500, seed=seed)),), {}
    book = as_updates(pair) if form == "updates" else as_snapshots(pair)
    return (book,), {"trades": as_trades(pair)}


def saved(tables, folder, stem, encode):
    """Write a source. `encode` gives the bytes and the suffix of a table."""
    folder.mkdir(exist_ok=True)
    paths = []
    for table, role in zip(tables, ("message", "orderbook") if tables[1:] else ("x",), strict=True):
        data, suffix = encode(table)
        paths.append(folder / f"SYN_2024-03-04_{stem}_{role}{suffix}")
        paths[-1].write_bytes(data)
    return paths


def plain(table):
    return table.to_csv(index=False, header=0 not in table).encode(), ".csv"


def any_encoding(rng, table):
    if rng.random() < 0.25:
        data = table.rename(columns=str).to_parquet(index=False)
        suffix = ".parquet"
    else:
        sep = str(rng.choice([",", ";", "\t", "|"]))
        text = (table if 0 in table else table.sample(frac=1, axis=1, random_state=rng)).to_csv(
            index=False,
            header=0 not in table,
            sep=sep,
            decimal="," if sep == ";" else ".",
            quoting=int(rng.integers(2)),
            lineterminator=str(rng.choice(["\n", "\r\n", "\r"])),
        )
        data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        suffix = ".csv"
    packing = rng.choice(["", *PACKINGS])
    return PACKINGS.get(packing, bytes)(data), suffix + packing


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", FORMS)
def test_a_day_in_any_pieces_and_any_encodings(tmp_path, form, seed):
    tables, options = day(form, seed % 3)
    rng = np.random.default_rng([seed, FORMS.index(form)])
    whole = opened(saved(tables, tmp_path / "whole", "", plain), **options)
    cuts = [
        0,
        *np.sort(rng.choice(len(tables[0]) - 1, rng.integers(1, 5), replace=False) + 1),
        None,
    ]
    for n, name in enumerate(rng.permutation(len(cuts) - 1)):
        piece = [table.iloc[cuts[n] : cuts[n + 1]] for table in tables]
        saved(piece, tmp_path / "cut", name, functools.partial(any_encoding, rng))
    pieces = opened(tmp_path / "cut", **options)
    ours = pieces.to_frame()
    theirs = whole.to_frame()
    if form == "events":  # each table starts after a gap
        theirs.loc[cuts[:-1], "after_gap"] = True
    assert_frame_equal(ours, theirs)
    assert (pieces.account, len(pieces.notes)) == (whole.account, len(whole.notes))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_byte_under_a_checksum_is_refused_or_harmless(tmp_path, form, seed):
    tables, options = day(form, seed % 3)
    rng = np.random.default_rng([seed, FORMS.index(form)])
    suffix = list(PACKINGS)[(seed + FORMS.index(form)) % len(PACKINGS)]
    paths = saved(tables, tmp_path, "", lambda t: (PACKINGS[suffix](plain(t)[0]), ".csv" + suffix))
    expected = events(tmp_path, **options)
    data = paths[-1].read_bytes()
    for at in [rng.integers(12), *rng.integers(len(data), size=3), -rng.integers(1, 12)]:
        damaged = bytearray(data)
        damaged[at] ^= 1 << rng.integers(8)
        paths[-1].write_bytes(damaged)
        try:
            assert_frame_equal(events(tmp_path, **options), expected)
        except QrjaxError as error:
            assert "SYN_2024-03-04" in str(error)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_byte_of_plain_text_is_refused_or_does_no_earlier_harm(tmp_path, form, seed):
    """A digit that became another cannot be told, so here the events before it must stand."""
    tables, options = day(form, seed % 3)
    rng = np.random.default_rng([seed, FORMS.index(form)])
    path = saved(tables, tmp_path, "", plain)[-1]
    expected = events(tmp_path, **options).iloc[:50, :18]
    data = path.read_bytes()
    for at in rng.integers(len(data) // 2, len(data), size=4):
        byte = rng.choice([rng.integers(256), rng.choice(list(b"0189.,-e\n"))])
        path.write_bytes(data[:at] + bytes([byte]) + data[at + 1 :])
        try:
            dataset = opened(tmp_path, **options)
        except QrjaxError as error:
            assert "SYN_2024-03-04" in str(error)
        else:
            assert dataset.notes or dataset.to_frame().iloc[:50, :18].equals(expected)
