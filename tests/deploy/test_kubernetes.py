"""The Kubernetes objects. With no cluster, each container's command is run on loopback."""

import re
import shlex
import sys

import pytest
import yaml
from distributed.comm.addressing import uri_from_host_port

from bknn_dask import __version__
from tests.deploy.recipes import DEPLOY, PATH, check, listening_hosts, replacing, tool
from tests.job.services import s3_environment
from tests.support import (
    BIN,
    ROOT,
    assert_same_rows,
    expected_rows,
    free_port,
    wait_until_logged,
)

ITEMS = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())["items"]
OBJECTS = {(item["kind"], item["metadata"]["name"]): item for item in ITEMS}
JOB = OBJECTS["CronJob", "bknn-job"]["spec"]["jobTemplate"]["spec"]
PODS = {
    "job": JOB["template"],
    "scheduler": OBJECTS["Deployment", "bknn-scheduler"]["spec"]["template"],
    "worker": OBJECTS["Deployment", "bknn-worker"]["spec"]["template"],
}


def selected(labels):
    return {
        name for name, pod in PODS.items() if labels.items() <= pod["metadata"]["labels"].items()
    }


@pytest.mark.parametrize(
    "version", [["-k", "1.31"], pytest.param([], marks=pytest.mark.drill)], ids=["oldest", "newest"]
)
def test_each_object_follows_its_schema(tmp_path, version):
    # The validator does not look inside a List.
    (tmp_path / "items.yaml").write_text(yaml.safe_dump_all(ITEMS))
    said = check("kubernetes-validate", "--strict", *version, tmp_path / "items.yaml")
    assert said.count("passed for resource") == len(ITEMS), said


def test_every_pod_runs_this_version():
    images = {each["image"] for pod in PODS.values() for each in pod["spec"]["containers"]}
    assert {image.rpartition(":")[2] for image in images} == {__version__}


@pytest.mark.parametrize(("ip", "host"), [("10.0.0.7", "10.0.0.7"), ("fd00::7", "[fd00::7]")])
@pytest.mark.parametrize("pod", ["scheduler", "worker"])
def test_dask_accepts_the_address_of_a_pod(pod, ip, host):
    [container] = PODS[pod]["spec"]["containers"]
    [given] = (word.removeprefix("--host=") for word in container["args"] if "--host=" in word)
    assert uri_from_host_port(given.replace("$(POD_IP)", ip), None, 1) == f"tcp://{host}:1"


def test_statuses_2_and_3_end_the_job_and_others_are_retried():
    [rule] = [rule for rule in JOB["podFailurePolicy"]["rules"] if rule["action"] == "FailJob"]
    pod = JOB["template"]["spec"]
    name = pod["containers"][0]["name"]
    assert rule["onExitCodes"] == {"containerName": name, "operator": "In", "values": [2, 3]}
    assert pod["restartPolicy"] == "Never" and JOB["backoffLimit"] > 0


def test_only_its_own_pods_reach_the_cluster_and_it_holds_no_secret():
    service = OBJECTS["Service", "bknn-scheduler"]["spec"]
    assert service["type"] == "ClusterIP" and selected(service["selector"]) == {"scheduler"}
    policy = OBJECTS["NetworkPolicy", "bknn"]["spec"]
    assert selected(policy["podSelector"]["matchLabels"]) == set(PODS)
    assert policy["ingress"] == [{"from": [{"podSelector": policy["podSelector"]}]}]
    assert not {"Secret", "Ingress"} & {kind for kind, _ in OBJECTS}


@pytest.mark.drill
@pytest.mark.parametrize("ip", ["127.0.0.1", "::1"])
def test_its_commands_score_from_s3_to_s3(
    processes, tmp_path, model, model_file, inputs, output, ip
):
    tool("openssl")
    s3_port, port = free_port(), free_port()
    storage = s3_environment(f"http://127.0.0.1:{s3_port}")
    mounts = {"/etc/bknn": tmp_path, "/run/bknn": tmp_path}
    here = replacing(mounts | {"bknn-scheduler:": f"[{ip}]:", "8786": port})
    for name, text in OBJECTS["ConfigMap", "bknn-job"]["data"].items():
        (tmp_path / name).write_text(here(text))
    [make_key] = re.findall("^openssl .*", (ROOT / "docs/deploy.md").read_text(), re.MULTILINE)
    check(*shlex.split(make_key), cwd=tmp_path)

    def start(name):
        [container] = PODS[name]["spec"]["containers"]
        assert set(mounts) <= {mount["mountPath"] for mount in container["volumeMounts"]}
        env = {"PATH": PATH} | storage
        for source in container["envFrom"]:
            if "configMapRef" in source:
                data = OBJECTS["ConfigMap", source["configMapRef"]["name"]]["data"]
                env |= {key: here(value) for key, value in data.items()}
        facts = {"POD_IP": ip, "CORES": "1"}
        given = {each["name"]: facts[each["name"]] for each in container.get("env", ())}
        words = (*container["command"], *container.get("args", ()))
        words = (re.sub(r"\$\((\w+)\)", lambda match: given[match[1]], word) for word in words)
        return processes.start(*map(here, words), env=env)

    def with_s3(code):
        code = f"import s3fs; s3 = s3fs.S3FileSystem(); {code}"
        process = processes.start(sys.executable, "-c", code, env=storage)
        assert process.wait(120) == 0, process.log()

    moto = processes.start(BIN / "moto_server", "--host", "127.0.0.1", "--port", s3_port)
    wait_until_logged(moto, "Running on")
    with_s3(
        f"s3.mkdir('example-bucket'); s3.put('{inputs}/', 'example-bucket/incoming/', True)",
    )
    without_a_model = start("job")
    assert without_a_model.wait(120) == 2, without_a_model.log()

    with_s3(f"s3.put_file('{model_file}', 'example-bucket/models/model.bknn')")
    job = start("job")
    wait_until_logged(job, "Connecting to")  # pods start in any order
    worker, scheduler = start("worker"), start("scheduler")
    assert job.wait(200) == 0, job.log() + worker.log()
    with_s3(f"s3.get('example-bucket/scores/', '{output}/', True)")
    assert_same_rows(output, expected_rows(model, inputs, keep=["id"]))
    assert listening_hosts(scheduler, worker) == {"127.0.0.1", ip}
