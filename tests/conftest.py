import os
from pathlib import Path

# Its first import fills a Numba cache, which two test workers corrupt if they do so at once.
import arviz_stats  # noqa: F401
import matplotlib
import pytest

matplotlib.use("agg")
ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def outside():
    folder = ROOT.parent / "shared" / "outside"
    if not folder.is_dir():
        pytest.skip("other people's models and data are not in ../shared/outside")
    return folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def in_temporary_folder(tmp_path, monkeypatch):
    """A working folder with the repository's data in reach, where examples may write files."""
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")]))
    return tmp_path
