import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from chart import Object
from pods import Image, ServerPod, output

NewPod = Callable[[list[Object]], ServerPod]


@pytest.fixture(scope="session")
def hosts(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """The file that stands in for the cluster's DNS."""
    assert "BUILD_STAGE" in os.environ, "run scripts/test-deploy"
    path = tmp_path_factory.mktemp("dns") / "hosts"
    path.write_text("127.0.0.1 localhost keyloom\n")
    output("mount", "--bind", path, "/etc/hosts")
    return path


@pytest.fixture(scope="session")
def image(tmp_path_factory: pytest.TempPathFactory, hosts: Path) -> Image:
    return Image(tmp_path_factory.mktemp("image"), Path(os.environ["BUILD_STAGE"]))


@pytest.fixture
def new_pod(image: Image, tmp_path: Path) -> Iterator[NewPod]:
    made: list[ServerPod] = []

    def make(release: list[Object]) -> ServerPod:
        made.append(ServerPod(image, release, tmp_path / f"pod-{len(made)}"))
        return made[-1]

    yield make
    for pod in made:
        pod.stop(signal.SIGKILL)
