"""Builds the Dockerfile's stages, and stand-ins for the images that it and the chart would pull.

Usage: images.py RUST_SYSROOT CARGO_HOME VALKEY_SERVER SERVER_WITH_TLS
"""

import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from chart import CHART, DEPLOY, Object
from processes import output

# The Valkey on PyPI has no TLS, so a release with TLS takes its Sentinels from this image.
TLS_SENTINEL = {"repository": "localhost/sentinel", "tag": "tls"}
CGROUP = "keyloom-checks"


def use_private_store() -> Path:
    """Keeps podman away from the machine's own images and containers. Returns Cargo's target."""
    assert "CHECKS_TARGET" in os.environ, "run scripts/test-deploy"
    target = Path(os.environ["CHECKS_TARGET"])
    run = Path("/run/keyloom-checks")
    for directory in run, Path("/run/runc"), Path("/run/netns"):
        directory.mkdir(exist_ok=True)
        output("mount", "-t", "tmpfs", "tmpfs", directory)
    settings = {
        "CONTAINERS_STORAGE_CONF": f"""
            [storage]
            driver = "overlay"
            graphroot = "{target}/containers"
            runroot = "{run}/storage"
        """,
        "CONTAINERS_CONF": f"""
            [containers]
            default_ulimits = []
            [network]
            network_config_dir = "{run}/networks"
            [engine]
            runtime = "runc"
            cgroup_manager = "cgroupfs"
            events_logger = "none"
            lock_type = "file"
            tmp_dir = "{run}/podman"
        """,
    }
    for variable, text in settings.items():
        (run / variable).write_text(text)
        os.environ[variable] = str(run / variable)
    remove_containers()
    return target


def remove_containers() -> None:
    output("podman", "rm", "--all", "--force", "--time=0")
    # Those of a run that was killed. One that is in use cannot be removed.
    for pattern in f"{CGROUP}/*/", f"*/{CGROUP}/*/", CGROUP, f"*/{CGROUP}":
        for cgroup in Path("/sys/fs/cgroup").glob(pattern):
            with suppress(OSError):
                cgroup.rmdir()


def reference(image: Object) -> str:
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    return f"{image['repository']}:{image['tag'] or version}"


def build(tag: str, context: Path, *options: str) -> None:
    common = ["--pull-never", "--layers", "--format=docker", "--network=host"]
    output("podman", "build", *common, f"--tag={tag}", *options, context)


def stand_in(tag: str, base: str, steps: str, files: dict[str, str] | None = None) -> None:
    with TemporaryDirectory() as context:
        for name, source in (files or {}).items():
            shutil.copy(source, Path(context, name))
        Path(context, "Dockerfile").write_text(f"FROM {base}\n{steps}\n")
        build(tag, Path(context))


def build_all(sysroot: str, cargo_home: str, valkey: str, server_with_tls: str) -> None:
    target = use_private_store()
    values = yaml.safe_load((CHART / "values.yaml").read_text())
    dockerfile = DEPLOY / "Dockerfile"
    rust, debian = re.findall(r"^FROM (\S+) AS", dockerfile.read_text(), re.MULTILINE)

    if not output("podman", "images", "--quiet", debian):
        with TemporaryDirectory() as directory:
            output("mmdebstrap", "--variant=apt", "bookworm", f"{directory}/root.tar")
            output("podman", "import", f"{directory}/root.tar", debian)
    # One set of packages serves every stand-in but Debian's own.
    tools = "localhost/tools"
    install = "apt-get install -y --no-install-recommends gcc haproxy libc6-dev redis-tools"
    steps = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin\n"
    stand_in(tools, debian, f"{steps}RUN apt-get update && {install}")
    stand_in(reference(values["haproxy"]["image"]), tools, "STOPSIGNAL SIGUSR1")
    for image, server in (values["sentinel"]["image"], valkey), (TLS_SENTINEL, server_with_tls):
        programs = {"valkey-server": server, "valkey-cli": "/usr/bin/redis-cli"}
        stand_in(reference(image), tools, "COPY valkey-* /usr/local/bin/", programs)
    variables = f"PATH={sysroot}/bin:$PATH CARGO_HOME={cargo_home} CARGO_TARGET_DIR={target}"
    stand_in(rust, tools, f"ENV {variables} CARGO_NET_OFFLINE=true")

    # As overlays, so that the build changes none of them.
    triple = output(f"{sysroot}/bin/rustc", "--print", "host-tuple").strip()
    lent = [f"--volume={d}:{d}:O" for d in (sysroot, cargo_home, target / "debug", target / triple)]
    file = f"--file={dockerfile}"
    build(reference(values["image"]), DEPLOY.parent, file, "--build-arg=PROFILE=dev", *lent)
    build(reference(values["proxy"]["image"]), DEPLOY.parent, file, "--target=proxy")
    output("podman", "image", "prune", "--force")


if __name__ == "__main__":
    build_all(*sys.argv[1:])
