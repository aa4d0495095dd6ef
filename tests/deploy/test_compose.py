"""The Compose file. With no container engine, each service's command is run on loopback."""

import re
import shlex

import yaml

from tests.deploy.recipes import DEPLOY, PATH, check, listening_hosts, replacing, tool, write_job
from tests.support import assert_same_rows, free_port, wait_for

RECIPE = DEPLOY / "compose.yaml"


def services(**variables):
    def fill(match):
        name, operator, default = match.groups()
        return variables.get(name, default) if operator == "-" else variables[name]

    return yaml.safe_load(re.sub(r"\$\{(\w+):([-?])(.*?)\}", fill, RECIPE.read_text()))["services"]


def test_it_follows_the_compose_specification():
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", RECIPE)


def test_it_publishes_nothing_holds_no_credentials_and_never_repeats_the_job():
    found = services(BKNN_FOLDER="/folder")
    for service in found.values():
        assert "ports" not in service and service.get("network_mode") != "host"
        given = {name for name, value in service.get("environment", {}).items() if value}
        assert all(name.startswith("DASK_") for name in given)
    assert found["job"]["restart"] == "no"
    assert "/folder:/data" in set(found["job"]["volumes"]) & set(found["worker"]["volumes"])


def test_its_commands_score_a_job(processes, tmp_path, model_file, inputs, output, expected):
    tool("openssl")
    write_job(tmp_path / "my job.toml", model_file, inputs.name, output.name)
    found = services(BKNN_FOLDER=str(tmp_path), BKNN_JOB="my job.toml", BKNN_THREADS="1")
    port = free_port()
    here = replacing(
        {
            "/data": tmp_path,
            "/run/bknn": tmp_path,
            "--host=scheduler": "--host=127.0.0.1",
            "--interface=eth0": "--host=127.0.0.1",
            "//scheduler:": "//127.0.0.1:",
            "8786": port,
        }
    )

    def start(name):
        command, variables = found[name]["command"], found[name].get("environment", {})
        words = shlex.split(command) if isinstance(command, str) else command
        env = {key: here(value) for key, value in variables.items() if value}
        return processes.start(*map(here, words), env=env | {"PATH": PATH})

    key = tmp_path / "cluster.pem"
    assert start("certificate").wait(60) == 0 and key.stat().st_mode & 0o077 == 0
    first = key.read_bytes()
    assert start("certificate").wait(60) == 0 and key.read_bytes() == first

    scheduler, worker, job = map(start, ("scheduler", "worker", "job"))
    assert job.wait(200) == 0, job.log() + worker.log()
    assert_same_rows(output, expected)
    wait_for(lambda: f"Registered to: tls://127.0.0.1:{port}" in " ".join(worker.log().split()))
    assert listening_hosts(scheduler, worker) == {"127.0.0.1"}
