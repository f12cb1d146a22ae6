"""Write files so that a failure half-way destroys nothing."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxthermo._errors import InputError

# The summary comes last, so that its presence shows that the rest is complete.
RESULT_FILES = ("fit.npz", "paths.csv", "rate.csv", "figure.png", "report.html", "summary.json")


def require_room(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse a place that cannot be written, or where earlier results would be lost."""
    existing = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is not a folder that can be written to; choose another place."
        )
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder; choose another place.")
        if not overwrite and path.exists() and path.stat().st_size:
            raise InputError(
                f"{path} exists already; write elsewhere, or give --overwrite (overwrite=True)."
            )


@contextmanager
def staged(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder, whose files `names` move to `folder` only once all are complete."""
    require_room(folder, names, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".jaxthermo-", dir=folder, ignore_cleanup_errors=True) as at:
            yield Path(at)
            for name in names:
                with Path(at, name).open("rb+") as file:
                    os.fsync(file.fileno())
            require_room(folder, names, overwrite)
            for name in names:
                Path(at, name).replace(folder / name)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
