"""Files are written atomically, and a failure names the path and the remedy."""

import errno
import os
import re

import pytest

from crw_gym.files import check_writable, write_atomically


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("write", [check_writable, lambda path: write_atomically(path, "new")])
@pytest.mark.parametrize(
    ("code", "remedy"),
    [(errno.ENOSPC, "Free some space"), (errno.EDQUOT, "quota"), (errno.EFBIG, "ulimit"), (errno.EIO, "another path")],
)
def test_a_disk_that_refuses_is_named_and_the_old_file_stays(write, code, remedy, tmp_path, monkeypatch):
    write_atomically(path := tmp_path / "r.csv", "old")
    monkeypatch.setattr(os, "fsync", failing(code))
    with pytest.raises(OSError, match=f"^Cannot write {re.escape(str(path))}: {os.strerror(code)}.*{remedy}") as caught:
        write(path)
    assert caught.value.errno == code
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("", "is a folder"),
        ("file/r.csv", "Not a directory"),
        ("file/a/r.csv", "Not a directory"),
        ("x" * 300, "shorter"),
    ],
)
def test_a_bad_path_is_refused_before_any_work(name, words, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match=f"{re.escape(str(tmp_path / name))}.*{words}"):
        check_writable(tmp_path / name)


def test_the_check_makes_the_folder_and_leaves_nothing_in_it(tmp_path):
    check_writable(tmp_path / "a/b/r.csv")
    assert list((tmp_path / "a/b").iterdir()) == []


def test_text_is_utf8_and_a_link_stays_a_link(tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "real")
    write_atomically(link, "μ ± \udce9")
    assert link.is_symlink()
    assert (tmp_path / "real").read_bytes() == b"\xce\xbc \xc2\xb1 \\udce9"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_device_is_written_in_place():
    with pytest.raises(OSError, match="Cannot write /dev/full: No space"):
        write_atomically("/dev/full", "text")
