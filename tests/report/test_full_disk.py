import pytest

from cgn_core.report.pages import write_index
from tests.support.disks import full_disk


def test_a_full_disk_leaves_the_former_page_whole(tmp_path):
    page = write_index([], tmp_path, "before")
    before = page.read_bytes()
    with pytest.raises(OSError, match=r"index\.html"), full_disk(1000):
        write_index([], tmp_path, "after")
    assert page.read_bytes() == before
