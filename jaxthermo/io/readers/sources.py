"""The files that a list, a folder or a pattern stands for, each with a name."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from jaxthermo._errors import InputError
from jaxthermo._files import RESULT_FILES, printable
from jaxthermo.data._inputs import natural_order
from jaxthermo.io.readers.table import listed

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

# What lies beside data in a folder: hidden and lock files, prose, pictures, code and settings.
_BESIDE = re.compile(
    r"[.~#].*|.*~|(read_?me|licen[cs]e|notes?|log|metadata|thumbs|desktop)(\..*)?|.*\.(md|rst|pdf|"
    r"docx?|pptx?|html?|png|jpe?g|gif|svg|eps|fig|tiff?|nd2|czi|lif|avi|mp4|mov|py|ipynb|m|r|sh|"
    r"json|ya?ml|toml|ini|cfg|log|bak|pickle|pkl|tdms_index|tpr|psf|prmtop|parm7|top|itp|mdp|cpt)",
    re.I,
)


class Sources(NamedTuple):
    """What to read, by a name that is unique, and what to say of the choice."""

    named: dict[str, Path | pd.DataFrame]
    notes: list[str]
    warnings: list[str]


def gathered(source: Readable | Sequence[Readable]) -> Sources:
    """A list keeps its order; the files of a folder or pattern come in natural order."""
    found: list[Path | pd.DataFrame] = []
    sources = Sources({}, [], [])
    for one in source if isinstance(source, list | tuple) else [source]:
        if isinstance(one, pd.DataFrame | pd.Series):
            found.append(pd.DataFrame(one))
        elif not isinstance(one, str | os.PathLike):
            raise InputError("read takes files and DataFrames; pass an array straight to fit.")
        else:
            try:
                found += _files(Path(one), sources)
            except (OSError, ValueError) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                raise InputError(printable(f"{Path(one).name or one}: {cause}")) from None
    files = [one.resolve() for one in found if isinstance(one, Path)]
    if not found or len(set(files)) < len(files):
        raise InputError("Give at least one file, and each only once.")
    names = [
        printable(one.name) if isinstance(one, Path) else f"table {index}"
        for index, one in enumerate(found, 1)
    ]
    if len(set(names)) < len(names):
        names = [f"{index}/{name}" for index, name in enumerate(names, 1)]
    sources.named.update(zip(names, found, strict=True))
    return sources


def _files(path: Path, sources: Sources) -> list[Path]:
    if path.is_dir():
        return _in_folder(path, sources)
    if path.is_file():
        return [path]
    if not re.search(r"[*?[]", str(path)):
        raise InputError("No such file.")
    matches = map(Path, glob.iglob(str(path), recursive=True))  # noqa: PTH207
    files = [match for match in matches if match.is_file() and not _is_ours(match)]
    files = [file for file in files if not file.name.startswith("~$")]
    if not files:
        raise InputError("No such file, and none matches it as a pattern.")
    return sorted(files, key=lambda file: natural_order(str(file).casefold()))


def _is_ours(file: Path) -> bool:
    """Whether a file is among the results of an earlier fit."""
    return file.name in RESULT_FILES and all(file.with_name(n).exists() for n in RESULT_FILES)


def _in_folder(folder: Path, sources: Sources) -> list[Path]:
    """The files of the commonest kind, since many programs save each repeat in several."""
    files = [file for file in folder.iterdir() if file.is_file() and not _is_ours(file)]
    files.sort(key=lambda file: natural_order(file.name.casefold()))
    data = [file for file in files if not _BESIDE.fullmatch(file.name)]
    if not data:
        raise InputError(
            "The folder has no data files; to read its subfolders give a pattern, such as "
            "'runs/*/*.csv'."
        )
    kinds = Counter(map(_kind, data)).most_common()
    chosen = [file for file in data if _kind(file) == kinds[0][0]]
    stems = {file.stem for file in chosen}
    others = [file for file in data if file.stem not in stems]
    if others and kinds[0][1] == kinds[1][1]:
        raise InputError(
            f"The folder has as many {kinds[0][0]} files as {kinds[1][0]} files; choose with a "
            f"pattern, such as '{folder / '*'}{kinds[0][0]}'."
        )
    taken = set(chosen)
    left = [file for file in files if file not in taken and not file.name.startswith(".")]
    if left:
        names = printable(listed(file.name for file in left))
        said = sources.warnings if others else sources.notes
        said.append(f"Left out {names}; to choose other files from the folder, give a pattern.")
    return chosen


def _kind(file: Path) -> str:
    """The suffix, unless it only numbers or compresses the file."""
    suffixes = (s.casefold() for s in reversed(file.suffixes))
    return next((s for s in suffixes if not re.fullmatch(r"\.(\d+|gz|bz2|xz)", s)), "")
