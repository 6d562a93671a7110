"""Which record file a name in a table means."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from torchtomo.errors import InputError
from torchtomo.paths import PathLike


class _Match(NamedTuple):
    """Matches sort from the worst to the best."""

    shared_parts: int  # counted from the end of the path
    has_same_case: bool
    path: int


def _parts(name: object) -> list[str]:
    """From the base name outwards, whichever system wrote it."""
    path = PurePosixPath(unicodedata.normalize("NFC", str(name)).replace("\\", "/"))
    return list(reversed(path.parts)) or [""]


def _match(name: str, path: PathLike, index: int) -> _Match:
    pairs = list(zip(_parts(name), _parts(path), strict=False))
    agree = [ours.casefold() == theirs.casefold() for ours, theirs in pairs]
    return _Match([*agree, False].index(False), pairs[0][0] == pairs[0][1], index)


def match_files(names: Sequence[str], paths: Sequence[PathLike], where: object) -> np.ndarray:
    """For each name, the index of the path that it means, or -1. Folders only settle ties."""
    namesakes = defaultdict(list)
    for index, path in enumerate(paths):
        namesakes[_parts(path)[0].casefold()].append(index)

    best: dict[str, _Match] = {}
    for name in dict.fromkeys(names):
        matches = sorted(
            _match(name, paths[index], index) for index in namesakes[_parts(name)[0].casefold()]
        )
        if len(matches) > 1 and matches[-1][:2] == matches[-2][:2]:
            raise InputError(
                f"{where}: "
                f"{name!r} could be {paths[matches[-2].path]} or {paths[matches[-1].path]}; "
                "put more of the path in the file column"
            )
        if matches:
            best[name] = matches[-1]

    # A table may also list namesakes from other folders. The closest name is the one that is meant.
    closest = {match.path: match.shared_parts for match in sorted(best.values())}
    meant = {
        name: match.path
        for name, match in best.items()
        if match.shared_parts == closest[match.path]
    }
    return np.array([meant.get(name, -1) for name in names], int)


def short_names(paths: Sequence[Path]) -> list[str]:
    """Base names, with as many folders as it takes to tell namesakes apart."""
    names = [path.name for path in paths]
    depth = 1
    while clashing := {name for name, count in Counter(names).items() if count > 1}:
        depth += 1
        names = [
            "/".join(path.absolute().parts[-depth:]) if name in clashing else name
            for path, name in zip(paths, names, strict=True)
        ]
    return names
