import re
import tomllib

import pytest

from tests.deploy.topology import ROOT, SECRETS, compose_config, compose_services, dockerfile


@pytest.mark.acceptance
@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(secret):
    done = compose_config(**SECRETS | {secret: ""})
    assert done.returncode != 0
    assert f"Set {secret} in .env" in done.stderr


@pytest.mark.acceptance
def test_only_the_gateway_is_published_and_everything_is_confined_and_checked():
    services = compose_services()
    assert [name for name, service in services.items() if "ports" in service] == ["gateway"]
    assert [name for name, service in services.items() if "outside" in service["networks"]] == ["gateway"]
    assert {name for name, service in services.items() if "profiles" in service} == {"scheduler", "worker"}
    for name, service in services.items():
        assert "healthcheck" in service or ("build" in service and "command" not in service), name
        assert service["mem_limit"], name
        assert name == "database" or (service["read_only"] and service["cap_drop"] == ["ALL"]), name
    for number in (1, 2):
        address = services[f"replica-{number}"]["networks"]["inside"]["ipv4_address"]
        assert services["gateway"]["environment"][f"GATEWAY_REPLICA_{number}"] == f"{address}:8000"


def test_the_image_is_not_root_and_builds_from_what_its_context_lets_in():
    assert int(dockerfile("USER")[-1]) > 0
    copied = {name for line in dockerfile("COPY") if "--from" not in line for name in line.split()[:-1]}
    ignored = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in ignored
    assert copied == {line[1:] for line in ignored if line.startswith("!")}

    extras = re.search(r"whl\)\[(.*?)\]", dockerfile("RUN")[0])[1].split(",")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"postgres", "dask"} <= set(extras) <= set(project["optional-dependencies"])
