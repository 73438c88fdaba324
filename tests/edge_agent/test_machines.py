"""The machines that people own, with stand-ins for the kernel's files and for NVML.

Each service is a real process, which takes its gigabytes from a stand-in card. A thread shows what
they have taken as each machine's kernel would.
"""

import asyncio
import os
import threading
from contextlib import contextmanager, suppress

import pytest

from edge_agent.memory import gauge, kills
from edge_agent.services.drivers.base import ServiceError
from edge_agent.services.drivers.gpus import gpu_settings
from tests.harness.card import MB, holdings, install_nvml, meminfo, write_amd_cards, write_proc
from tests.harness.metered import Card, measured, megabytes, memory, placed
from tests.harness.programs import backend, until

RAM, SYSTEM = 128_000, 3000
FDINFO = "pos: 0\ndrm-driver:\tamdgpu\ndrm-client-id:\t{}\ndrm-memory-gtt:\t{} KiB\n"


def replace(path, text):
    path.with_suffix(".new").write_text(str(text))
    path.with_suffix(".new").replace(path)


@contextmanager
def kept_current(show):
    done = threading.Event()

    def keep_showing():
        while not done.wait(0.02):
            with suppress(FileNotFoundError):  # of a process that has just ended
                show()

    show()
    (thread := threading.Thread(target=keep_showing)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(gauge, "_LONGEST_GAP", 0.1)


@pytest.mark.parametrize(
    ("machine", "meter"),
    [
        ("Spark", "ram"),
        ("Jetson", "ram"),
        pytest.param("Spark", "nvidia:0", marks=pytest.mark.slow),
        pytest.param("Strix Halo", "ram", marks=pytest.mark.slow),
        pytest.param("Strix Halo with a carve-out", "amd:0", marks=pytest.mark.slow),
        pytest.param("Strix Halo whose ROCm is not seen", "amd:0", marks=pytest.mark.slow),
        pytest.param("Spark with ZFS", "ram", marks=pytest.mark.slow),
    ],
)
async def test_on_unified_memory_what_fits_stays_and_what_does_not_never_meets(
    live, tmp_path, monkeypatch, machine, meter
):
    card, proc = Card(tmp_path / "card", RAM - SYSTEM), write_proc(monkeypatch, tmp_path / "p", RAM)
    install_nvml(monkeypatch, [card.folder] * ("Spark" in machine))
    card.mood("shares the RAM")
    write_amd_cards(monkeypatch, tmp_path, [4000 * MB] * ("Strix" in machine), 0, 110_000 * MB, [0])
    is_unseen = machine == "Jetson" or "not seen" in machine

    def show():
        held = holdings(card.folder)
        available = RAM - SYSTEM - sum(held.values()) // MB
        if "ZFS" in machine:
            (arc := proc / "spl/kstat/zfs/arcstats").parent.mkdir(parents=True, exist_ok=True)
            replace(arc, f"c_min  4  {MB}\nsize   4  {(available - 2000) * MB}\nl2_size 4 0\n")
            available = 2000
        for pid, amount in held.items() if "Strix" in machine and not is_unseen else ():
            for folder in ("fd", "fdinfo"):
                (proc / f"{pid}/{folder}").mkdir(parents=True, exist_ok=True)
            for number in (5, 6):  # one client, open twice
                replace(proc / f"{pid}/fdinfo/{number}", FDINFO.format(pid, amount // 1024))
                with suppress(FileExistsError):
                    (proc / f"{pid}/fd/{number}").symlink_to("/dev/dri/renderD128")
        replace(proc / "meminfo", meminfo(RAM, available))

    def model(name, size):
        """Where no meter sees it, its command names its weights. It takes a while to load."""
        (weights := tmp_path / f"{name}.safetensors").touch()
        os.truncate(weights, round(0.9 * size) * MB)
        service = card.service(size, idle_timeout="1h")
        service["command"] += ["--delay", "0.2", *[weights] * is_unseen]
        return service

    sizes = {"large": 70_000, "other": 65_000, "small": 20_000}
    with kept_current(show):
        services = {name: model(name, size) for name, size in sizes.items()}
        edge = await live.edge(services, capacity="auto", meter=meter)
        await measured(edge, "large")
        await asyncio.gather(edge.get("other"), edge.get("large"))
        await measured(edge, "other", "small", "large", "small", "large")
        starts = card.count("started")
        await measured(edge, "small", "large")
        assert (placed(edge), card.count("started")) == ({"large", "small"}, starts)
        assert not card.count("lacked")
        for name, size in sizes.items():
            await until(lambda name=name, n=size: n <= megabytes(edge, name, "size") < 1.07 * n)


async def test_a_radeon_that_falls_asleep_keeps_its_models(live, tmp_path, monkeypatch):
    card, is_asleep = Card(tmp_path / "card", 16_000), False
    (device,) = write_amd_cards(monkeypatch, tmp_path, [16_000 * MB])

    def show():
        if is_asleep:
            replace(device / "power/runtime_status", "suspended\n")
        replace(
            device / "mem_info_vram_used", 0 if is_asleep else sum(holdings(card.folder).values())
        )
        if not is_asleep:
            replace(device / "power/runtime_status", "active\n")

    services = {name: card.service(n, size="1GB") for name, n in (("a", 8000), ("b", 6000))}
    for each in services.values():
        each["command"] += ["--delay", "0.2"]
    with kept_current(show):
        edge = await live.edge(services, capacity="auto", meter="amd:0")
        await measured(edge, "a", "b")
        meter = edge.agent.runtime.memory.gauges[""]
        for is_asleep in (True, False):
            await until(
                lambda n=14_000 * MB * (not is_asleep): (
                    int((device / "mem_info_vram_used").read_text()) == n
                )
            )
            for _ in range(4):
                await meter.look(5)
            assert (meter.device.others, meter.device.used, placed(edge)) == (0, 14_000, {"a", "b"})


async def test_an_app_that_needs_its_database_to_start_is_not_kept_from_it(
    live, tmp_path, monkeypatch
):
    monkeypatch.setattr("slotwise.sizing.tenant._STALLED_SECONDS", 0.3)
    services = {"app": {"command": backend("--gate", gate := tmp_path / "gate")}}
    edge = await live.edge(services | {"db": {"command": backend()}}, capacity="2GB", meter="ram")
    app = edge.send("app")
    await until(lambda: placed(edge) == {"app"})
    await edge.get("db")
    gate.touch()
    assert (await app).status == 200


async def test_a_server_that_runs_out_and_answers_500_gets_more_room(live, tmp_path, caplog):
    card = Card(tmp_path / "card")
    services = {name: card.service(400, idle_timeout="1h") for name in "ab"}
    edge = await live.edge(services, capacity="auto", meter=card.meter)
    await measured(edge, "a", "b")
    assert (await edge.send("b", "?poison=1")).status == 500
    for _ in range(2):
        await edge.agent.runtime.memory.gauges[""].look(5)
    assert placed(edge) == {"a", "b"}
    assert (await edge.send("b", "?allocate=800")).status == 500
    await until(lambda: placed(edge) == {"b"} and len(holdings(card.folder)) == 1)
    assert (await edge.send("b", "?allocate=800")).status == 200
    assert "b failed a request, and its output says that it lacked memory" in caplog.text


async def test_a_wait_for_a_pins_memory_names_the_pin(live, tmp_path, monkeypatch):
    install_nvml(monkeypatch, [(card := Card(tmp_path / "card")).folder])
    services = {"pin": card.service(100, pinned=True), "b": card.service(200, size="200MB")}
    edge = await live.edge(services, capacity="400MB", meter="nvidia:0")
    await measured(edge, "pin", "b")
    await edge.get("pin", "?megabytes=350")
    await until(lambda: "of 400MB, where pinned services use 350MB" in memory(edge, "b").shortage)
    await edge.agent.runtime.memory.gauges[""].look(5)  # a second reading bears the peak out
    await edge.get("pin", "?megabytes=100")
    await edge.get("b")
    assert megabytes(edge, "pin", "peak") == 350


@pytest.mark.parametrize(
    ("path", "files", "moves"),
    [
        ("user@1000.service/app.slice/tmux-spawn-1.scope", {"memory.max": "max"}, True),
        ("user@1000.service/app.slice/run-1.scope", {"memory.max": "4000000000"}, False),
        ("user@1000.service/app.slice/slotwise.service", {}, False),
        ("kubepods.slice/cri-containerd-1.scope", {"memory.oom.group": "1"}, False),
    ],
)
def test_one_kill_for_memory_is_kept_from_ending_the_agents_group(
    tmp_path, monkeypatch, path, files, moves
):
    own, group = write_proc(monkeypatch, tmp_path / "proc", RAM) / "self", tmp_path / "fs" / path
    own.mkdir(), group.mkdir(parents=True)
    (own / "cgroup").write_text(f"0::/{path}\n")
    (own / "mountinfo").write_text(f"30 23 0:26 / {tmp_path}/fs rw - cgroup2 cgroup2 rw\n")
    for name, text in files.items():
        (group / name).write_text(f"{text}\n")
    (busctl := tmp_path / "busctl").write_text(f'#!/bin/sh\necho "0::/$*" > {own}/cgroup')
    busctl.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    kills.spare_the_agent()
    asked = f"PIDs au 1 {os.getpid()} OOMPolicy s continue Slice s app.slice"
    assert (asked in (own / "cgroup").read_text()) == moves
    assert "memory.oom.group" not in files or (group / "memory.oom.group").read_text() == "0"


def test_a_container_gets_its_gpus_as_their_make_and_its_engine_need(tmp_path, monkeypatch):
    write_amd_cards(monkeypatch, tmp_path, [16_000 * MB, 16_000 * MB])
    monkeypatch.setattr("edge_agent.services.drivers.gpus.DEV", dev := tmp_path / "dev")
    monkeypatch.setattr("edge_agent.services.drivers.gpus._NVIDIAS_DRIVER", dev / "none")
    (dev / "dri").mkdir(parents=True)
    for name in ("kfd", "dri/renderD128", "dri/renderD129"):
        (dev / name).touch()
    found = gpu_settings(["0"], {})
    assert [each["PathOnHost"] for each in found["Devices"]] == [
        f"{dev}/kfd",
        f"{dev}/dri/renderD129",
    ]
    assert found["GroupAdd"] == [str(os.getgid())] and found["ShmSize"] > 10**9

    def podman(version):
        return gpu_settings(None, {"Version": version, "Components": [{"Name": "Podman Engine"}]})

    (dev / "nvidiactl").touch()
    assert gpu_settings(["1"], {})["DeviceRequests"] == [
        {"DeviceIDs": ["1"], "Capabilities": [["gpu"]]}
    ]
    assert podman("5.4.2")["DeviceRequests"] == [
        {"Driver": "cdi", "DeviceIDs": ["nvidia.com/gpu=all"]}
    ]
    with pytest.raises(ServiceError, match="would run it with no GPU"):
        podman("4.9.3")
