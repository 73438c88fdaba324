"""Programs that we did not write, as services."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from benchmarks.ports import free_port
from tests.harness.nginx import nginx
from tests.harness.programs import accepts, need, wait_until

HERE = Path(__file__).parent
LLAMA = HERE / "llama"
PORTS = ("--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--controllers=127.0.0.1:1")


def llama(models, name, *flags, **keys):
    server = [sys.executable, LLAMA / "serve.py", "--port", "${PORT}", "--parallel", "4", *flags]
    return {"command": [*server, "-m", models / f"{name}.gguf"], "ready": "/health", **keys}


def slow_llama(models, name, seconds, **keys):
    """The tiny models load at once, so a pause stands for a real one's loading."""
    service = llama(models, name, **keys)
    return service | {
        "command": ["sh", "-c", f'sleep {seconds}; exec "$@"', "-", *service["command"]]
    }


def uvicorn(**keys):
    return {"command": [need("uvicorn"), "apps:asgi", "--port", "${PORT}"], "cwd": HERE, **keys}


def gunicorn(*flags, **keys):
    command = [need("gunicorn"), "apps:wsgi", "--bind", "127.0.0.1:${PORT}", *flags]
    return {"command": command, "cwd": HERE, "ready": "/", **keys}


def streamlit(title, **keys):
    flags = ["--server.port=${PORT}", "--server.address=127.0.0.1", "--server.headless=true"]
    flags += ["--browser.gatherUsageStats=false", "--server.fileWatcherType=none"]
    command = [need("streamlit"), "run", HERE / "counter.py", *flags]
    return {"command": command, "env": {"TITLE": title}, "ready": "/_stcore/health", **keys}


@contextmanager
def nginx_in_front(folder, agent):
    """Its URL. It has nothing but `proxy_pass`, so it speaks HTTP/1.0 to the agent."""
    port = free_port()
    site = f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {agent.url}; }} }}"
    with subprocess.Popen(nginx(folder, "front", site), stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: accepts(port))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def curl(*arguments):
    command = [need("curl"), "-sS", "--noproxy", "*", "--max-time", "60", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)
