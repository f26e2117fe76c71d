"""Opening a market: from a model file, or a preset by its name."""

from copy import deepcopy
from functools import cache
from pathlib import Path

from qrjax._host.files import PathLike
from qrjax.errors import QrjaxError
from qrjax.market.archive import DAMAGE, Entries, read_archive, restored_tables
from qrjax.market.market import COMPONENTS, Market
from qrjax.market.old_formats import old_components

PRESETS = ("msft-2012", "msft-2012-anchored", "pfe-like")
PRESET_FOLDER = Path(__file__).parents[1] / "presets"


def load(source: PathLike | Market) -> Market:
    """Open a market.

    Args:
        source: A model file, or a preset: "msft-2012-anchored", "msft-2012" or "pfe-like".

    Returns:
        The market. One that is given comes back as it is.

    >>> load("msft-2012").tick
    0.01
    """
    if isinstance(source, Market):
        return source
    try:
        path = Path(source).expanduser()
    except TypeError:
        raise QrjaxError(f"Give a market, a file or a preset's name, not {source!r:.80}.") from None
    if source in PRESETS and not path.is_file():
        preset = _preset(source)
        return preset._with_same_tables(provenance=deepcopy(preset.provenance))
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise QrjaxError(
            f"{source} {what}. Give a model file written by `qrjax fit`, or a preset: "
            f"{', '.join(PRESETS)}."
        )
    try:
        return _restored(read_archive(path))
    except QrjaxError as error:
        raise QrjaxError(f"{path}: {error}") from error
    except PermissionError as error:
        raise QrjaxError(f"Cannot read {path}: {error.strerror}.") from error
    except DAMAGE as error:
        what = "is empty" if not path.stat().st_size else "is damaged, or is not a model file"
        raise QrjaxError(
            f"{path} {what} ({type(error).__name__}: {error}). Write one with `qrjax fit`."
        ) from error


def _restored(entries: Entries) -> Market:
    parts = old_components(entries)
    for name, kind in COMPONENTS.items():
        if name in entries and name not in parts:
            parts[name] = kind.restored(entries[name])
    fields = restored_tables(entries)
    fields.update(parts)
    return Market(**fields)


@cache
def _preset(name: str) -> Market:
    """Load a preset once, so that its copies share the tables, which are slow to build."""
    return load(PRESET_FOLDER / f"{name}.qrjax")
