"""Write files so that a failure half-way destroys nothing."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxthermo._errors import InputError

_SCRATCH = ".jaxthermo-"
# The summary comes last, so that its presence shows that the rest is complete.
RESULT_FILES = (
    "fit.npz",
    "paths.csv",
    "rate.csv",
    "running.csv",
    "figure.png",
    "report.html",
    "summary.json",
)
COMPARISON_FILES = ("comparison.csv", "comparison.html")
PICTURES = "pictures"


def require_kind(pictures: str | None) -> None:
    if pictures not in (None, "pdf", "svg"):
        raise InputError(f'pictures must be "pdf" or "svg", not {pictures!r}.')


def printable(text: str) -> str:
    """Text that any file can hold: a byte of a file's name that is not UTF-8 is spelled out."""
    try:
        raw = text.encode(errors="surrogateescape")
    except UnicodeError:
        raw = text.encode(errors="backslashreplace")
    return raw.decode(errors="backslashreplace")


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
    """A scratch folder, whose files `names`, when complete, replace those in `folder` at once."""
    require_room(folder, names, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = folder / f"{_SCRATCH}{os.urandom(6).hex()}"
        (scratch / "new").mkdir(parents=True)
        try:
            yield scratch / "new"
            for name in names:
                with (scratch / "new" / name).open("rb+") as file:
                    os.fsync(file.fileno())
            with _alone_in(folder):
                require_room(folder, names, overwrite)
                _commit(folder, scratch, names)
        finally:
            _clear(folder, scratch, names)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Two runs that finish together take turns, where the system has locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _commit(folder: Path, scratch: Path, names: Sequence[str]) -> None:
    """No system renames several files at once, and the folder may hold others, so it must stay.

    Each name therefore becomes a link through one switch, which then turns from the old files to
    the new. Whenever the process is stopped, all names lead to the same side.
    """
    if len(names) == 1:
        (scratch / "new" / names[0]).replace(folder / names[0])
        return
    (scratch / "old").mkdir()
    try:
        (scratch / "switch").symlink_to("old", target_is_directory=True)
    except (OSError, NotImplementedError):
        _commit_without_links(folder, scratch, names)
        return
    abandoned = {_scratch_behind(folder / name) for name in names}
    for name in (name for name in names if (folder / name).exists()):
        try:
            (scratch / "old" / name).hardlink_to((folder / name).resolve())
        except OSError:
            shutil.copy2(folder / name, scratch / "old" / name)
    for name in names:
        (scratch / "link").symlink_to(Path(scratch.name, "switch", name))
        (scratch / "link").replace(folder / name)
    (scratch / "link").symlink_to("new", target_is_directory=True)
    (scratch / "link").replace(scratch / "switch")
    for name in filter(None, abandoned):
        shutil.rmtree(folder / name, ignore_errors=True)


def _commit_without_links(folder: Path, scratch: Path, names: Sequence[str]) -> None:
    """All old files leave before a new one comes, so a stop leaves some of one side only."""
    moves = [(folder / n, scratch / "old" / n) for n in reversed(names) if (folder / n).exists()]
    moves += [(scratch / "new" / name, folder / name) for name in names]
    done = 0
    try:
        for source, target in moves:
            done += 1
            source.replace(target)
    except BaseException:
        for source, target in reversed(moves[:done]):
            if not source.exists():
                target.replace(source)
        raise


def _scratch_behind(path: Path) -> str | None:
    """The scratch folder that a name leads into, if it is one of our links."""
    parts = path.readlink().parts if path.is_symlink() else ()
    return parts[0] if parts[1:2] == ("switch",) and parts[0].startswith(_SCRATCH) else None


def _clear(folder: Path, scratch: Path, names: Sequence[str]) -> None:
    """Put in each link's place the file that it leads to; only then may the scratch folder go."""
    for path in (folder / name for name in names):
        if _scratch_behind(path) == scratch.name:
            if path.exists():
                path.resolve().replace(path)
            else:
                path.unlink()
    shutil.rmtree(scratch, ignore_errors=True)
