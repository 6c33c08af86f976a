import pytest

from tests.deploy import support

pytestmark = pytest.mark.slow
FOLDER = support.ROOT / "notebooks"

# What each notebook's text claims, in terms of its own variables.
CLAIMS = {
    "clustering": "center_error < 0.5 and errors[0] / 1.2 > errors[1] < errors[2] / 0.9",
    "ridge": "rmse < 1.1 * NOISE and abs(covered - claimed).max() < 0.05 "
    "and line_std[-1] > 1.5 * line_std[60]",
    "kernel-pca": "oddest == '2004-08' and cleaned_error < 0.15 "
    "and xr.corr(scores.isel(component=0), years) > 0.9 "
    "and abs(xr.corr(scores.isel(component=2), phase)) > 0.9",
    "drift": "alarms == [10, 11, 12, 13] and abs(new_share - 0.03) < 0.005 and test.pvalue < 0.01",
    "flights": "figures['r2'] > 0.7 and 0.85 < coverage < 0.97 "
    "and drift.columns.change['distance'] == 'level' and moved['restored'] < moved['spoilt'] / 20",
    "privacy": "center_error < 0.3 and total.epsilon == 1 and distances[0] > 4 * distances[2]",
}


def read(name):
    return support.package("nbformat").read(FOLDER / f"{name}.ipynb", as_version=4)


def execute(name, folder, claim, **variables):
    nbformat, nbclient = support.package("nbformat"), support.package("nbclient")
    support.package("ipykernel"), support.package("matplotlib")
    notebook = read(name)
    notebook.cells.insert(-1, nbformat.v4.new_code_cell(f"assert {CLAIMS[name]}\nassert {claim}"))
    (folder / "data").mkdir()
    env = support.environment(
        STREAMRFF_NOTEBOOK_SIZE="small", STREAMRFF_SCRATCH=folder / "data", **variables
    )
    env.pop("MPLBACKEND", None)
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=str(folder), env=env)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not list((folder / "data").iterdir())


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    logs, port, env = tmp_path_factory.mktemp("cluster"), support.free_port(), support.environment()
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    address = f"tcp://127.0.0.1:{port}"
    worker = ["dask", "worker", address, "--nthreads", "1", "--memory-limit", "2GiB", *local]
    with (
        support.service(["dask", "scheduler", "--port", str(port), *local], env, logs / "s.log"),
        support.service(worker, env, logs / "w.log"),
    ):
        yield address


def test_every_notebook_is_covered_and_holds_no_outputs():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(CLAIMS)
    for name in CLAIMS:
        assert not any(c.get("outputs") or c.get("execution_count") for c in read(name).cells)


@pytest.mark.parametrize("name", ["ridge", "kernel-pca", "drift", "privacy"])
def test_a_notebook_tells_its_story_on_the_given_cluster(name, address, tmp_path):
    claim = f"client.scheduler.address == {address!r}"
    execute(name, tmp_path, claim, DASK_SCHEDULER_ADDRESS=address)


def test_the_flights_job_runs_on_the_given_cluster(address, shared_data, tmp_path):
    variables = {"STREAMRFF_DATA": shared_data("flights.parquet").parent}
    claim = f"client.scheduler.address == {address!r}"
    execute("flights", tmp_path, claim, DASK_SCHEDULER_ADDRESS=address, **variables)


def test_a_notebook_starts_its_own_cluster_when_none_is_given(tmp_path):
    execute("clustering", tmp_path, "len(client.cluster.workers) == 2")
