"""A result folder: written whole or not at all, and never over anyone else's files."""

import contextlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torchtomo.errors import InputError
from torchtomo.paths import ANOTHER_NAME, PathLike, refuse_a_file, refuse_overwriting, staged
from torchtomo.version import __version__

# Version 2 adds maps, layers and anisotropy, which a reader of version 1 would take for smooth and
# isotropic sections. Version 3 adds the ensemble, without which times would be predicted wrongly.
FORMAT_VERSION = 3
SUMMARY = "summary.json"
REPORT = "report.html"
_ALWAYS = ("model.nc", "picks.csv", SUMMARY, REPORT)


def _plain(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_summary(folder: PathLike) -> dict[str, Any]:
    """Of a result in any format version that is known."""
    path = Path(folder) / SUMMARY
    if not path.is_file():
        raise InputError(f"{folder} is not a result folder: it has no {SUMMARY}; check the path")
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        found = summary["format_version"]
        if "torchtomo" not in summary["versions"]:
            raise KeyError("torchtomo")
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged or was not written by torchtomo; make the result again"
        ) from None
    if found not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {found}, and this torchtomo reads up to {FORMAT_VERSION}; "
            "upgrade it"
        )
    return summary


def stored_reading(picks: Path) -> dict[str, Any]:
    """The records behind a result's picks, and the options that read them, or nothing."""
    with contextlib.suppress(InputError):
        if picks.name == "picks.csv" and (reading := read_summary(picks.parent).get("reading")):
            records = [str(picks.parent.absolute() / path) for path in reading["records"]]
            return reading | {"records": records}
    return {}


def _our_files(folder: Path) -> list[str]:
    with contextlib.suppress(InputError):
        return [Path(str(name)).name for name in read_summary(folder).get("files", [])]
    return []


def check_folder(
    folder: PathLike, inputs: Iterable[PathLike], names: Iterable[str] = _ALWAYS
) -> None:
    """Refuse a folder where a result would replace an input, or a file that is not a result's."""
    folder = Path(folder)
    refuse_a_file(folder)
    ours = _our_files(folder)
    refuse_overwriting([folder / name for name in (*names, *ours)], inputs)
    for name in names:
        if (folder / name).exists() and name not in ours:
            raise InputError(
                f"{folder / name} is not part of an earlier result and would be lost; "
                f"{ANOTHER_NAME}"
            )


@contextlib.contextmanager
def result_folder(
    folder: PathLike, summary: Mapping[str, Any], inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a scratch folder to fill, which on success replaces the earlier result."""
    with staged(folder, remove=_our_files(Path(folder))) as scratch:
        yield scratch
        names = sorted([SUMMARY, *(path.name for path in scratch.iterdir())])
        check_folder(folder, inputs, names)
        versions = {"torchtomo": __version__} | {name: version(name) for name in ("torch", "numpy")}
        content = {
            **summary,
            "format_version": FORMAT_VERSION,
            "versions": versions,
            "files": names,
        }
        text = json.dumps(_plain(content), indent=2)
        (scratch / SUMMARY).write_text(f"{text}\n", encoding="utf-8")
