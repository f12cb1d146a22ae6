"""Results are replaced all at once."""

import itertools
import os
import shutil

import pytest

from jaxthermo._files import RESULT_FILES, staged

CHANGES = ("replace", "symlink", "link", "unlink", "rmdir", "mkdir")
COUNT = len(RESULT_FILES)


def write(folder, text):
    with staged(folder, RESULT_FILES, overwrite=True) as scratch:
        for name in RESULT_FILES:
            (scratch / name).write_text(text)


def contents(folder):
    return [
        (folder / name).read_text() if (folder / name).exists() else None for name in RESULT_FILES
    ]


def watch(monkeypatch, before):
    def watched(change):
        def call(*arguments, **options):
            before()
            return change(*arguments, **options)

        return call

    for name in CHANGES:
        monkeypatch.setattr(os, name, watched(getattr(os, name)))


@pytest.mark.parametrize("earlier", ["old", None])
def test_a_kill_at_any_moment_leaves_one_side_whole(earlier, tmp_path, monkeypatch):
    folder, copies, copying = tmp_path / "out", [], []
    folder.mkdir()
    (folder / "mine.csv").write_text("mine")
    if earlier:
        write(folder, earlier)

    def copy_as_a_kill_would_leave_it():
        if not copying:
            copying.append(True)
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies)), symlinks=True))
            copying.clear()

    with monkeypatch.context() as patch:
        watch(patch, copy_as_a_kill_would_leave_it)
        write(folder, "new")
    assert {tuple(contents(copy)) for copy in copies} == {(earlier,) * COUNT, ("new",) * COUNT}
    for copy in copies:
        write(copy, "newer")
        assert contents(copy) == ["newer"] * COUNT and (copy / "mine.csv").read_text() == "mine"
        assert not any(path.is_symlink() for path in copy.iterdir())
    assert {path.name for path in folder.iterdir()} == {*RESULT_FILES, "mine.csv"}


@pytest.mark.parametrize("links", [True, False])
def test_an_interruption_at_any_moment_leaves_one_side_whole(links, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError

    if not links:
        monkeypatch.setattr(os, "symlink", refuse)
    for moment in itertools.count():
        write(tmp_path, "old")
        calls = itertools.count()

        def interrupt(calls=calls, moment=moment):
            if next(calls) == moment:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            watch(patch, interrupt)
            try:
                write(tmp_path, "new")
                break
            except KeyboardInterrupt:
                assert set(contents(tmp_path)) in ({"old"}, {"new"})
    assert moment > 12 and contents(tmp_path) == ["new"] * COUNT
