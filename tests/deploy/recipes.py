"""Checking the recipes with other people's tools, and running their commands on this machine."""

import os
import re
import shutil
import subprocess

import psutil
import pytest

from tests.support import BIN, ROOT

DEPLOY = ROOT / "deploy"
PATH = os.pathsep.join([str(BIN), os.environ["PATH"], "/usr/sbin"])


def tool(name):
    return shutil.which(name, path=PATH) or pytest.skip(f"{name} is not installed")


def check(name, *arguments, **options):
    """Run a tool that must succeed, and return all that it printed."""
    words = [tool(name), *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def replacing(replacements):
    """A function that puts this machine's paths and addresses in place of a recipe's."""
    pattern = re.compile("|".join(map(re.escape, sorted(replacements, key=len, reverse=True))))
    return lambda text: pattern.sub(lambda match: str(replacements[match[0]]), text)


def write_job(path, model_file, inputs, output):
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        f'inputs = "{inputs}"\nmodel = "{model_file}"\noutput = "{output}"\npartition-rows = 100\n'
    )
    return path


def listening_hosts(*processes):
    family = [each for process in processes for each in (process, *process.children(True))]
    sockets = [each for process in family for each in process.net_connections()]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
