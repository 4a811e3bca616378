from collections.abc import Iterator
from pathlib import Path

import pytest

from cluster import Cluster
from images import use_private_store
from network import Network
from processes import output
from release import Release


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--full", action="store_true", help="add the slow checks and the time limit")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if not config.getoption("full"):
        slow = [item for item in items if item.get_closest_marker("full")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]


@pytest.fixture(scope="session", autouse=True)
def network(tmp_path_factory: pytest.TempPathFactory) -> Network:
    use_private_store()
    # In memory, so that a busy disk does not hold up the DNS.
    directory = tmp_path_factory.mktemp("network")
    output("mount", "-t", "tmpfs", "tmpfs", directory)
    return Network(directory)


@pytest.fixture
def release(network: Network, tmp_path: Path) -> Iterator[Release]:
    cluster = Cluster(network, tmp_path)
    yield Release(cluster)
    cluster.close()
    # pytest shows this if the check failed.
    for pod in cluster.history:
        print(f"--- {pod.directory}", *pod.log().splitlines()[-40:], sep="\n")
