"""The Docker engine, and a tiny image that is built here, with no registry."""

import io
import subprocess
import tarfile
from pathlib import Path

from tests.harness.programs import missing, need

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


def containers(edge):
    """Each service of an edge that has a container, with that container's state."""
    columns = '{{.Label "slotwise.daemon"}} {{.State}}'
    lines = docker("ps", "-a", "--filter", f"label=slotwise.edge={edge}", "--format", columns)
    return sorted(tuple(line.split()) for line in lines.splitlines())
