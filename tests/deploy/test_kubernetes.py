import importlib.util
from pathlib import Path

import jsonschema
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from tests.deploy import support

pytestmark = pytest.mark.slow


def documents(name):
    return list(yaml.safe_load_all((support.DEPLOY / "kubernetes" / name).read_text()))


def closed(schema):
    """The schema with unknown fields refused, as `kubectl --validate=strict` refuses them."""
    schema = dict(schema)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    if "properties" in schema:
        schema["properties"] = {name: closed(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    return schema


def operator_schema(manifest):
    found = importlib.util.find_spec("dask_kubernetes") or support.lacking("dask-kubernetes")
    (path,) = Path(found.origin).parent.glob(f"**/crds/{manifest['kind'].lower()}.yaml")
    definition = yaml.safe_load(path.read_text())["spec"]
    versions = {f"{definition['group']}/{v['name']}": v for v in definition["versions"]}
    return closed(
        versions[manifest["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    )


def cluster_of(manifest):
    return (
        manifest["spec"]["cluster"]["spec"] if manifest["kind"] == "DaskJob" else manifest["spec"]
    )


@pytest.mark.parametrize("name", ["cluster.yaml", "job.yaml"])
def test_the_operators_schema_accepts_the_manifest_and_would_catch_a_typo(name):
    (manifest,) = documents(name)
    validator = jsonschema.Draft4Validator(operator_schema(manifest))
    validator.validate(manifest["spec"])
    cluster_of(manifest)["worker"]["spec"]["containers"][0]["volumeMount"] = []
    assert not validator.is_valid(manifest["spec"])


def test_kubernetes_schemas_accept_the_shared_resources():
    validator = support.package("kubernetes_validate")
    for manifest in documents("shared.yaml"):
        validator.validate(manifest, validator.latest_version(), strict=True)


@pytest.mark.parametrize("name", ["cluster.yaml", "job.yaml"])
def test_names_agree_and_dask_accepts_the_arguments(name):
    (manifest,), (claim, policy) = documents(name), documents("shared.yaml")
    cluster, own = cluster_of(manifest), manifest["metadata"]["name"]
    assert cluster["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == own
    assert own in policy["spec"]["podSelector"]["matchExpressions"][0]["values"]
    for role, command in (("scheduler", dask_scheduler.main), ("worker", dask_worker.main)):
        pod = cluster[role]["spec"]
        (container,) = pod["containers"]
        assert pod["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
        assert container["args"][:2] == ["dask", role]
        options = command.make_context(role, container["args"][2:]).params
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        assert options["dashboard_address"] == f":{ports['http-dashboard']}"
