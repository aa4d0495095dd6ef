"""Kernels kept on disk, each try in a process of its own and on a copy of the package."""

import os
import re
import subprocess
import sys

import pytest

from bknn_dask import source
from bknn_dask.compiled.cache import kernel_sources
from tests.support import copy_of_package

FILES = {
    "model/probe_constants.py": "FACTOR = 2\n",
    "learning/probe_steps.py": """\
from bknn_dask.compiled.jit import step
from bknn_dask.model import probe_constants

@step
def scaled(x):
    return x * probe_constants.FACTOR
""",
    "learning/probe.py": """\
from bknn_dask.compiled.jit import kernel
from bknn_dask.learning.probe_steps import scaled

@kernel
def answer(x):
    return scaled(x) + 1
""",
}
CALL = """
from bknn_dask.learning.probe import answer
print(answer({}), "loaded" if answer.stats.cache_hits else "compiled")
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
"""


class Install:
    def __init__(self, folder):
        self.package, self.cache = copy_of_package(folder), folder / "cache"
        for name, code in FILES.items():
            (self.package / name).write_text(code)

    def run(self, first="", argument=10, **env):
        env = {**os.environ, "NUMBA_CACHE_DIR": str(self.cache), **env}
        words = sys.executable, "-B", "-c", first + CALL.format(argument)
        return subprocess.check_output(words, cwd=self.package.parent, env=env, text=True).strip()

    def edit(self, name, old, new):
        path = self.package / name
        path.write_text(path.read_text().replace(old, new))

    def entries(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())


@pytest.fixture
def install(tmp_path):
    """One whose kernel has been compiled once."""
    made = Install(tmp_path)
    assert made.run() == "21 compiled"
    return made


def test_an_entry_serves_only_the_source_that_made_it(install):
    install.edit("cli/demo.py", "Ripley", "Brian Ripley")
    assert install.run() == "21 loaded"
    install.edit("learning/probe_steps.py", "x *", "-x *")
    assert install.run() == "-19 compiled"
    install.edit("model/probe_constants.py", "2", "3")
    assert install.run() == "-29 compiled"
    assert len(install.entries()) == 1


def test_an_entry_serves_only_its_own_types_processor_and_numba(install):
    assert install.run(argument=0.25) == "1.5 compiled"
    assert install.run(NUMBA_CPU_NAME="generic") == "21 compiled"
    assert install.run() == "21 loaded"
    assert install.run("import numba; numba.__version__ += '.1'") == "21 compiled"


def test_a_damaged_entry_is_a_miss_and_is_mended(install):
    (entry,) = install.entries()
    whole = entry.read_bytes()
    middle = len(whole) // 2
    for damaged in b"", whole[:middle], whole[:middle] + b"\xff\0\xff\0" + whole[middle + 4 :]:
        entry.write_bytes(damaged)
        assert install.run() == "21 compiled"
    assert install.run() == "21 loaded"


def test_an_upgrade_on_a_full_disk_never_brings_back_the_old_kernel(install):
    before = install.entries()
    install.edit("learning/probe.py", "+ 1", "+ 2")
    assert install.run(FULL_DISK) == "22 compiled"
    assert install.entries() == before
    assert install.run() == "22 compiled"


def test_kernels_run_with_nowhere_to_keep_them(tmp_path):
    install = Install(tmp_path)
    for file in install.cache, install.package / "learning/__pycache__":
        file.touch()  # where a folder should be: root would ignore permissions
    nowhere = {"HOME": str(install.cache), "XDG_CACHE_HOME": str(install.cache)}
    assert [install.run(**nowhere) for _ in range(2)] == ["21 compiled"] * 2


def test_kernels_run_once_numbas_private_names_are_gone(install):
    gone = """
from numba.core import compiler, cpu
del compiler.CompileResult._reduce, compiler.CompileResult._rebuild
cpu.CPUTargetOptions = object
"""
    assert install.run(gone) == "21 compiled"


def test_every_file_with_compiled_code_is_watched():
    compiled = re.compile(r"^\s*(@(strict_)?(kernel|step)\b|(from|import) numba)", re.MULTILINE)
    files = {file for file in source.modules() if compiled.search(file.read_text())}
    assert files and files <= kernel_sources()
