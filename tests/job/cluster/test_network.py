"""Scheduler, workers, driver and S3 on separate hosts: network namespaces on a private bridge."""

import os
import shutil
import subprocess
import sys
import uuid

import pytest

from tests.job.services import as_stranger, s3_environment, tls_environment
from tests.support import BIN, assert_same_rows, wait_for, wait_until_logged

pytestmark = pytest.mark.drill

# These addresses exist only inside the test's namespaces, which have no route to anywhere else.
HOSTS = {
    name: f"192.0.2.{n}" for n, name in enumerate(("s3", "scheduler", "w1", "w2", "driver"), 1)
}
PRIVATE_FOLDERS = (
    'mount -t tmpfs private "$PRIVATE" && mkdir "$PRIVATE/work" "$TMPDIR" && cd "$PRIVATE/work" '
    '&& exec "$@"'
)
S3_CLIENT = "import sys, s3fs; s3 = s3fs.S3FileSystem(); "
BARE_CLIENT = """
import socket, ssl, sys
context = ssl.create_default_context(cafile=sys.argv[2])
connection = socket.create_connection((sys.argv[1], 8786))
print(context.wrap_socket(connection, server_hostname=sys.argv[1]).recv(9))
"""


def ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True)


@pytest.fixture
def namespaces():
    """The namespace of each host. The bridge has one too, so the machine's network is untouched."""
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    names = {host: f"bknn-{uuid.uuid4().hex[:8]}-{host}" for host in ("switch", *HOSTS)}
    switch = names["switch"]
    try:
        ip(f"netns add {switch}")
    except subprocess.CalledProcessError as error:
        pytest.skip(f"cannot make a network namespace: {error.stderr.decode()}")
    try:
        ip(f"-n {switch} link add lan type bridge")
        ip(f"-n {switch} link set lan up")
        for host, address in HOSTS.items():
            ip(f"netns add {names[host]}")
            ip(f"-n {switch} link add to-{host} type veth peer name eth0 netns {names[host]}")
            ip(f"-n {switch} link set to-{host} master lan up")
            ip(f"-n {names[host]} address add {address}/24 dev eth0")
            ip(f"-n {names[host]} link set eth0 up")
            ip(f"-n {names[host]} link set lo up")
        yield names
    finally:
        for name in names.values():
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def test_hosts_that_share_only_s3(namespaces, processes, model_file, inputs, expected, tmp_path):
    private = tmp_path / "private"
    private.mkdir()
    tls = tls_environment(tmp_path, HOSTS["scheduler"])
    common = s3_environment(f"http://{HOSTS['s3']}:5000")
    common |= {"PRIVATE": str(private), "TMPDIR": str(private / "tmp"), "HOME": str(private)}

    def on(host, *words, settings=tls):
        # `ip netns exec` gives each process its own mounts as well.
        enter = ["ip", "netns", "exec", namespaces[host], "sh", "-c", PRIVATE_FOLDERS, "sh"]
        return processes.start(*enter, *words, env=common | settings)

    def dask(host, *words):
        listen = ["--host", HOSTS[host], "--protocol", "tls", "--dashboard-address", "127.0.0.1:0"]
        return on(host, BIN / "dask", *words, *listen, "--no-dashboard")

    def with_s3(code, *arguments):
        process = on("driver", sys.executable, "-c", S3_CLIENT + code, *arguments)
        assert process.wait(120) == 0, process.log()

    def score(output, *options, settings=tls):
        words = ["score", "s3://data/in", "--model", "s3://data/model.bknn", "--output", output]
        options = ["--scheduler", address, "--partition-rows", 25, *options]
        driver = on("driver", BIN / "bknn", *words, *options, settings=settings)
        return driver.wait(200), driver.log()

    address = f"tls://{HOSTS['scheduler']}:8786"
    moto = on("s3", BIN / "moto_server", "--host", HOSTS["s3"], "--port", 5000)
    scheduler = dask("scheduler", "scheduler", "--port", 8786)
    workers = [dask(host, "worker", address, "--nthreads", 1) for host in ("w1", "w2")]
    wait_until_logged(moto, "Running on")
    wait_for(lambda: all("Registered to" in worker.log() for worker in workers))
    with_s3(
        "s3.mkdir('data'); s3.put(sys.argv[1], 'data/in/', recursive=True); "
        "s3.put_file(sys.argv[2], 'data/model.bknn')",
        f"{inputs}/",
        model_file,
    )

    status, log = score("s3://data/out")
    assert status == 0, log
    with_s3("s3.get('data/out/', sys.argv[1], recursive=True)", f"{tmp_path}/copy/")
    assert_same_rows(tmp_path / "copy", expected)
    uploads = [line for line in moto.log().splitlines() if "PUT /data/out/part-" in line]
    assert {line.split()[0] for line in uploads} == {HOSTS["w1"], HOSTS["w2"]}

    status, log = score("the-drivers-own-folder")
    assert status == 2 and "Worker tls://192.0.2." in log and "does not see the output" in log

    clients = scheduler.log().count("Receive client connection")
    for settings in as_stranger(tls), as_stranger(tls, tmp_path / "other-authority"):
        status, log = score("s3://data/no", "--connect-timeout", 3, settings=settings)
        assert status != 0 and address in log.splitlines()[-1]
        print(log)
    # Dask's client gives up by itself without a certificate. The scheduler must refuse one too.
    bare = on(
        "driver", sys.executable, "-c", BARE_CLIENT, HOSTS["scheduler"], tmp_path / "authority.pem"
    )
    assert bare.wait(60) != 0 or bare.log() == "b''\n"
    assert "PEER_DID_NOT_RETURN_A_CERTIFICATE" in scheduler.log()
    assert scheduler.log().count("Receive client connection") == clients == 2
