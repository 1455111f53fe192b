from cgn_core.cli import init
from cgn_core.cli.main import main
from tests.support.disks import full_disk


def test_a_full_disk_leaves_nothing_that_blocks_the_retry(tmp_path, capsys):
    with full_disk(1000):
        assert main(["init", str(tmp_path)]) == 1
    assert f"{tmp_path}: cannot be written" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    assert main(["init", str(tmp_path)]) == 0
    assert (tmp_path / "slurm/config.yaml").is_file()


def test_a_read_only_install_gives_a_directory_that_can_be_edited(tmp_path, monkeypatch):
    install, study = tmp_path / "install", tmp_path / "study"
    main(["init", str(install)])
    for path in install.rglob("*.yaml"):
        path.chmod(0o444)
    (install / "config").chmod(0o555)
    monkeypatch.setattr(init, "template", lambda: install)
    assert main(["init", str(study)]) == 0
    (install / "config").chmod(0o755)
    assert all(path.stat().st_mode & 0o200 for path in study.rglob("*"))
