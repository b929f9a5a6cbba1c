import errno

import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.errors import require
from nlox_ctrl.core.files import replacing, write_file


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), nc.NloxError),
        (KeyboardInterrupt, KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_whole_and_nothing_else(tmp_path, failure, raised):
    path = write_file(tmp_path / "new folder" / "file.txt", "old °")
    with pytest.raises(raised), replacing(path) as scratch:
        scratch.write_text("half of the new")
        raise failure
    assert path.read_bytes() == "old °".encode()
    assert list(path.parent.iterdir()) == [path]


def test_a_write_follows_a_link_and_keeps_the_permissions(tmp_path):
    target = write_file(tmp_path / "target", b"old")
    target.chmod(0o640)
    (tmp_path / "link").symlink_to(target)
    write_file(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", 0o640)


def test_a_folder_is_not_replaced_and_a_file_is_no_folder(tmp_path):
    for path in (tmp_path, write_file(tmp_path / "file", "") / "inside"):
        with pytest.raises(nc.NloxError, match="Cannot write"):
            write_file(path, "text")


def test_a_missing_package_says_how_to_install_it():
    with pytest.raises(nc.NloxError, match=r"Flying needs .* pip install wings"):
        require("no_such_package", "Flying", "wings")
