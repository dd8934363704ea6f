import errno
import os

import pytest

from pnpd_torch.files.atomic import atomic_write, check_writable


def write(path, force, then=lambda: None):
    with atomic_write(path, force=force) as temporary:
        temporary.write_text("new")
        then()


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def test_an_existing_file_is_replaced_only_by_force_and_keeps_its_mode(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    path.chmod(0o600)
    with pytest.raises(FileExistsError, match="--force"):
        write(path, force=False)
    assert path.read_text() == "old"
    write(path, force=True)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_full_disk_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError, match=r"cannot write .*a\.txt: No space"):
        write(path, force=True, then=fill_the_disk)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "a.txt"
    with pytest.raises(FileExistsError):
        write(path, force=False, then=lambda: path.write_text("theirs"))
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "theirs")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no pipes among its files")
def test_folders_pipes_and_missing_folders_are_refused_even_by_force(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [(".", "is a folder"), ("pipe", "a pipe"), ("no/a.txt", "no folder")]:
        with pytest.raises(OSError, match=cause):
            check_writable(tmp_path / name, force=True)


def test_a_failure_that_shows_only_when_the_disk_is_asked_leaves_the_old_file(
    tmp_path, monkeypatch
):
    (path := tmp_path / "a.txt").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda descriptor: fill_the_disk())
    with pytest.raises(OSError, match="No space"):
        write(path, force=True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
