import pytest

from tests.support import DaskCluster, Processes, expected_rows, small_model, write_inputs


@pytest.fixture(scope="session")
def model():
    return small_model()


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.bknn"
    model.save(path)
    return path


@pytest.fixture
def inputs(tmp_path):
    """Three files of 400 rows."""
    return write_inputs(tmp_path / "in")


@pytest.fixture
def expected(model, inputs):
    return expected_rows(model, inputs)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def own_cluster(processes):
    """A cluster that is not started yet, for a test that damages it."""
    return DaskCluster(processes)


@pytest.fixture
def command(inputs, model_file, output):
    """The arguments that score `inputs` in 24 tasks."""
    return ["score", inputs, "--model", model_file, "--output", output, "--partition-rows", 50]


@pytest.fixture
def before_batch(monkeypatch):
    """Has `action(number)` called before each batch that a local cluster scores."""
    from itertools import count

    from bknn_dask.model.model import Model

    score_table = Model.score_table

    def install(action):
        numbers = count()

        def spied(self, table, **options):
            if len(table):
                action(next(numbers))
            return score_table(self, table, **options)

        monkeypatch.setattr(Model, "score_table", spied)

    return install
