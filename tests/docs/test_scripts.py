import runpy
import shutil

from matplotlib.image import imread

from bknn_dask.cli import COMMANDS
from bknn_dask.settings.job import JOB_GROUPS
from bknn_dask.spelling import flag
from tests.support import ROOT

DOCS = ROOT / "docs"


def test_the_reference_is_current_and_complete():
    page = (DOCS / "reference.md").read_text()
    made = runpy.run_path(str(DOCS / "make_reference.py"))["page"]()
    assert page == made, "run: python docs/make_reference.py"
    settings = {name for group in JOB_GROUPS for name in group.model_fields} - {"inputs"}
    assert [name for name in settings if f"| `{flag(name)}" not in page] == []
    assert [name for name in COMMANDS if f"## bknn {name}\n" not in page] == []


def test_the_python_api_and_its_reference_are_current():
    script = runpy.run_path(str(DOCS / "make_api.py"))
    for file, make in ("API", "api_source"), ("ESTIMATORS", "estimators_source"), ("PAGE", "page"):
        assert script[file].read_text() == script[make](), "run: python docs/make_api.py"


def test_the_picture_can_be_drawn_again(tmp_path):
    runpy.run_path(str(shutil.copy(DOCS / "make_picture.py", tmp_path)))
    assert imread(tmp_path / "idea.png").shape == imread(DOCS / "idea.png").shape
