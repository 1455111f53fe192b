import pytest

from cgn_core.files.writing import write_file
from tests.support.disks import full_disk


def test_a_failed_write_leaves_the_former_file_and_names_it(tmp_path):
    (file := tmp_path / "notes.txt").write_text("before")
    with pytest.raises(OSError, match=r"notes\.txt"), full_disk(3):
        write_file(file, "afterwards")
    assert (file.read_text(), list(tmp_path.iterdir())) == ("before", [file])


def test_a_link_and_its_files_permissions_stay(tmp_path):
    (file := tmp_path / "file").touch(0o600)
    (link := tmp_path / "link").symlink_to(file)
    write_file(link, "\u00b5g")
    assert link.is_symlink()
    assert (file.read_text("utf-8"), file.stat().st_mode & 0o777) == ("\u00b5g", 0o600)
