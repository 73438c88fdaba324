"""The Docker engine, and a tiny image that is built here, with no registry."""

import io
import re
import subprocess
import tarfile
import tempfile
from pathlib import Path

from tests.harness.programs import missing, need, wait_until

IMAGE = "slotwise-test-httpd"
HTTPD = ["/bin/busybox", "httpd", "-f", "-vv", "-p", "${PORT}", "-h", "/www"]


def docker(*arguments, **options):
    command = [need("docker"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


def need_engine():
    if subprocess.run([need("docker"), "info"], capture_output=True).returncode:
        missing("a Docker engine")


def build_httpd():
    need_engine()
    busybox = need("busybox")
    if subprocess.run(["ldd", busybox], capture_output=True).returncode == 0:
        missing("a static busybox")
    files = {"bin/busybox": Path(busybox).read_bytes(), "www/index.html": b"from a container"}
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(data), 0o755
            tar.addfile(entry, io.BytesIO(data))
    if not docker("images", "-q", IMAGE):
        docker("import", "-", IMAGE, input=archive.getvalue())
    return {"image": IMAGE, "port": 8000, "command": HTTPD}


def build_image(name, files, *changes):
    """An image of this machine's files and folders, with the libraries that its programs load.

    A folder that ends in a slash is left empty. Each of the `changes` is a line of a Dockerfile,
    such as `VOLUME /data`.
    """
    need_engine()
    if docker("images", "-q", name):
        return name
    paths = {*map(str, files)}
    for file in files:
        found = subprocess.run(["ldd", file], capture_output=True, text=True).stdout
        paths.update(re.findall(r"(/\S+) \(", found))
    with tempfile.TemporaryFile() as archive:
        with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
            for path in sorted(paths):
                tar.add(path, recursive=not path.endswith("/"))
        archive.seek(0)
        docker("import", *(f"--change={change}" for change in changes), "-", name, stdin=archive)
    return name


def volumes(edge):
    return docker("volume", "ls", "-q", "--filter", f"label=slotwise.edge={edge}").split()


def remove_all_of(edge):
    """Its containers, and its volumes."""
    for container in docker("ps", "-aq", "--filter", f"label=slotwise.edge={edge}").split():
        subprocess.run([need("docker"), "rm", "-fv", container], capture_output=True)
    for volume in volumes(edge):
        wait_until(lambda volume=volume: docker("volume", "rm", volume), ignoring=[AssertionError])


def containers(edge):
    """Each service of an edge that has a container, with that container's state."""
    columns = '{{.Label "slotwise.service"}} {{.State}}'
    lines = docker("ps", "-a", "--filter", f"label=slotwise.edge={edge}", "--format", columns)
    return sorted(tuple(line.split()) for line in lines.splitlines())
