"""Inputs, model and output on a real S3 server, which the tests start on loopback."""

import json
import time
import uuid
from dataclasses import replace
from itertools import count

import pytest

from bknn_dask import InputError, RunError, score
from bknn_dask.output.fenced_writer import FencedWriter
from bknn_dask.output.folder import OutputFolder
from bknn_dask.output.lease import Holder, Lease
from bknn_dask.tables import find_files
from tests.job.services import SECRET, Proxy, as_stranger, s3_environment, tls_environment
from tests.job.year import live_through_a_year
from tests.support import (
    BIN,
    ROOT,
    DaskCluster,
    Processes,
    assert_same_rows,
    bknn,
    bknn_json,
    expected_rows,
    free_port,
    points,
    wait_for,
    wait_until_logged,
    write,
)
from tests.tables.lakes import Delta

s3fs = pytest.importorskip("s3fs")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port = free_port()
    with (
        Processes(tmp_path_factory.mktemp("s3")) as processes,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in s3_environment(f"http://127.0.0.1:{port}").items():
            patch.setenv(name, value)
        moto = processes.start(BIN / "moto_server", "--host", "127.0.0.1", "--port", port)
        wait_until_logged(moto, "Running on")
        s3fs.S3FileSystem.clear_instance_cache()
        yield port
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def s3(server):
    return s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)


@pytest.fixture
def bucket(s3, inputs, model):
    url = f"s3://{uuid.uuid4()}"
    s3.mkdir(url)
    s3.put(f"{inputs}/", f"{url}/in/", recursive=True)
    model.save(f"{url}/model.bknn")
    return url


@pytest.fixture
def command(bucket):
    return ["score", f"{bucket}/in", "--model", f"{bucket}/model.bknn", "--output", f"{bucket}/out"]


@pytest.fixture
def check(s3, tmp_path):
    def download_and_compare(url, expected):
        copy = tmp_path / str(uuid.uuid4())
        s3.get(f"{url}/", f"{copy}/", recursive=True)
        assert_same_rows(copy, expected)
        assert not any(SECRET.encode() in path.read_bytes() for path in copy.iterdir())

    return download_and_compare


def test_a_job_from_s3_to_s3_and_its_later_runs(s3, bucket, command, check, model, inputs):
    first = bknn(*command, "--partition-rows", 900)
    assert first.exit_code == 0 and SECRET not in first.stderr
    check(f"{bucket}/out", expected_rows(model, inputs))
    assert bknn_json(*command)["up_to_date"] and bknn_json("info", f"{bucket}/out")["complete"]

    for name in ("day-1.parquet", "day-7.parquet"):
        s3.put_file(str(write(inputs / name, points(20))), f"{bucket}/in/{name}")
    s3.rm(f"{bucket}/in/day-2.parquet")
    (inputs / "day-2.parquet").unlink()
    assert bknn_json(*command, "--prune")["new_rows"] == 40
    check(f"{bucket}/out", expected_rows(model, inputs))


def test_a_failed_overwrite_and_a_swap_that_is_cut_short(
    s3, bucket, command, check, model, inputs, monkeypatch
):
    def failing(method, ending, after):
        calls, original = count(), getattr(FencedWriter, method)

        def spied(self, path, *rest, **options):
            if path.endswith(ending) and next(calls) >= after:
                raise ConnectionError
            return original(self, path, *rest, **options)

        with monkeypatch.context() as patch:
            patch.setattr(FencedWriter, method, spied)
            assert bknn(*overwrite, "--retries", 0).exit_code == 1

    def published():
        return {each["name"]: each["ETag"] for each in s3.ls(out, detail=True) if each["size"]}

    command, out = [*command, "--partition-rows", 400, "--cores", 1], f"{bucket}/out"
    overwrite = [*command, "--keep", "id", "--overwrite"]
    bknn_json(*command)
    old = published()
    failing("publishing", ".staged", after=2)
    assert published() == old and s3.exists(f"{out}/_SUCCESS")
    failing("move", ".staged", after=1)
    assert old.items() < published().items() and not s3.exists(f"{out}/_SUCCESS")
    assert bknn_json(*overwrite)["new_rows"] == 0
    check(out, expected_rows(model, inputs, keep="id"))

    part = min(s3.glob(f"{out}/part-*"))
    s3.pipe_file(part, b"PAR1" + bytes(9) + s3.cat_file(part)[13:])
    assert bknn("info", out, "--verify").exit_code == 1
    assert bknn_json(*overwrite)["new_rows"] == 400
    check(out, expected_rows(model, inputs, keep="id"))


def test_keys_with_double_colons(s3, bucket, check, model, inputs):
    (inputs / "day-0.parquet").rename(inputs / "day::0.parquet")
    s3.put(f"{inputs}/", f"{bucket}/a::b/", recursive=True)
    score(f"{bucket}/a::b", model, f"{bucket}/c::d")
    check(f"{bucket}/c::d", expected_rows(model, inputs))
    assert score(f"{bucket}/a::b/day::0.parquet", model, f"{bucket}/out").rows == 400


def test_folders_and_globs_account_for_each_key(s3, bucket):
    keys = ["t/a.csv", "t/k=1/b.csv", "t//c.csv", "t/_x/d.csv", "t/e.json", "t2/f.csv"]
    s3.pipe({f"{bucket}/{key}": b"x\n1\n" for key in keys} | {f"{bucket}/t": b""})
    for given, expected in ("t", ["/c.csv", "a.csv", "k=1/b.csv"]), ("t/k=*/*.csv", ["k=1/b.csv"]):
        notes = []
        assert [file.name for file in find_files(f"{bucket}/{given}", notes=notes)] == expected
        assert ("'e.json'" in "".join(notes)) == (given == "t")
    s3.pipe(f"{bucket}/metadata/v1.metadata.json", b"{}")
    for given in "", "/in", "/*":
        with pytest.raises(InputError, match="Iceberg table"):
            find_files(bucket + given)


def test_a_bucket_that_does_not_exist_is_not_made(s3, inputs, model):
    with pytest.raises(InputError, match="s3://absent-bucket/out does not exist"):
        score(inputs, model, "s3://absent-bucket/out")
    assert not s3.exists("absent-bucket")


def test_the_lease(s3, bucket, command):
    folder = OutputFolder(f"{bucket}/out")
    old = FencedWriter(folder, replace(Holder.this_process(2), host="far", pid_space="far").name)
    s3.pipe_file(old.lease_file, b"")
    with pytest.raises(RunError, match="on far"):
        Lease(folder, 60).acquire()
    with pytest.raises(RunError, match="lost its lease"), old.publishing("late") as sink:
        sink.write(b"written while another run took over")
        wait_for(lambda: bknn(*command).exit_code == 0)
    assert not s3.exists(f"{bucket}/out/late") and not s3.exists(f"{bucket}/out/_leases")


def test_an_upload_that_lands_after_a_takeover_is_cleared(
    s3, bucket, command, check, expected, before_batch
):
    bknn_json(*command[:-1], f"{bucket}/earlier", "--keep", "id")
    (late,) = s3.glob(f"{bucket}/earlier/part-*")
    before_batch(lambda number: s3.copy(late, late.replace("/earlier/", "/out/")))
    bknn_json(*command)
    check(f"{bucket}/out", expected)


@pytest.mark.drill
@pytest.mark.parametrize("retries", [6, 0], ids=["waited out", "resumed"])
def test_s3_is_unreachable_for_a_while(
    s3, server, bucket, command, check, expected, processes, retries
):
    def finished():
        return {
            f["name"]: f["LastModified"]
            for f in s3.glob(f"{bucket}/out/part-*", detail=True).values()
        }

    proxy = Proxy(server)
    environment = s3_environment(f"http://127.0.0.1:{proxy.port}")
    try:
        words = [*command, "--partition-rows", 10, "--retries", retries, "--lease-timeout", 4]
        driver = processes.bknn(*words, env=environment)
        wait_for(lambda: len(finished()) > 5)
        proxy.cut()
        wait_for(lambda: "Retry 2 of" in driver.log() or driver.poll() is not None)
        time.sleep(5 if retries else 0)  # longer than the lease
        before = finished()
        assert len(before) < 120 and not s3.exists(f"{bucket}/out/_SUCCESS")
        proxy.mend()
        assert driver.wait(200) == (0 if retries else 1), driver.log()
        assert "Traceback" not in driver.log() and SECRET not in driver.log()
        if not retries:
            assert processes.bknn(*words, env=environment).wait(200) == 0
            assert before.items() <= finished().items()
    finally:
        proxy.close()
    check(f"{bucket}/out", expected)


def test_the_cluster_example_over_tls(s3, check, model, inputs, processes, tmp_path):
    s3.mkdir("example-bucket")
    s3.put(f"{inputs}/", "example-bucket/incoming/2031-01-31/", recursive=True)
    model.save("s3://example-bucket/models/model.bknn")
    tls, port = tls_environment(tmp_path, "127.0.0.1"), free_port()
    address = f"tls://127.0.0.1:{port}"
    place = ["--host", "127.0.0.1", "--protocol", "tls", *DaskCluster.LOOPBACK[2:]]
    processes.start(BIN / "dask", "scheduler", "--port", port, *place, env=tls)
    processes.start(BIN / "dask", "worker", address, "--no-nanny", *place, env=tls)
    words = ["run", ROOT / "jobs/cluster-s3.toml", "--set", f"scheduler={address}"]
    words += ["--set", "date=2031-01-31"]
    driver = processes.bknn(*words, env=tls)
    assert driver.wait(200) == 0, driver.log()
    assert json.loads(driver.log().splitlines()[-1])["summary"]["rows"] == 1200
    check("s3://example-bucket/scores/2031-01-31", expected_rows(model, inputs, keep="id"))

    words += ["--set", "output=s3://example-bucket/refused", "--set", "connect-timeout=2"]
    stranger = processes.bknn(*words, env=as_stranger(tls))
    assert stranger.wait(200) == 2 and "tls.client.cert" in stranger.log().splitlines()[-1]
    assert not s3.exists("example-bucket/refused")


def test_a_year_of_a_delta_table_on_s3(s3, bucket, tmp_path):
    lake = Delta(f"{bucket}/lake", options={"AWS_ALLOW_HTTP": "true"})
    live_through_a_year(lake, f"{bucket}/out", tmp_path)
    assert SECRET.encode() not in s3.cat_file(f"{bucket}/out/_manifest.parquet")
