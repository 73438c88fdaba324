"""A stand-in for a graphics card: a folder with a locked file for each process that uses it.

    card.py FOLDER     prints the bytes in use and in all, as a meter's command does

The folder's `total` has its megabytes. `mood` makes the meter hang, or print what is in that file.
"""

import fcntl
import os
import sys
import time

MB = 10**6


def holdings(folder):
    """By process. A file that nobody has locked is of one that has ended."""
    found = {}
    for name in filter(str.isdigit, os.listdir(folder)):
        with open(os.path.join(folder, name)) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                found[int(name)] = int(file.read() or 0) * MB
    return found


def total(folder):
    with open(os.path.join(folder, "total")) as file:
        return int(file.read()) * MB


_own = {}


def take(folder, megabytes):
    """This process has so much from now on. False if the card has no room."""
    with open(os.path.join(folder, "total")) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        others = sum(n for pid, n in holdings(folder).items() if pid != os.getpid())
        if others + megabytes * MB > total(folder):
            return False
        if folder not in _own:
            _own[folder] = os.open(os.path.join(folder, str(os.getpid())), os.O_CREAT | os.O_RDWR)
            fcntl.flock(_own[folder], fcntl.LOCK_EX)
        os.pwrite(_own[folder], b"%12d" % megabytes, 0)
    return True


class Nvml:
    """In the place of libnvidia-ml, below nvidia-ml-py's own code. Card N is `folders[N]`."""

    def __init__(self, folders, offset=0):
        """With an `offset`, ids are of another namespace, as they are in a container."""
        self._folders, self._offset, self._handles = folders, offset, {}

    def nvmlInitWithFlags(self, flags):
        return 0

    def nvmlShutdown(self):
        return 0

    def nvmlDeviceGetCount_v2(self, count):
        count._obj.value = len(self._folders)
        return 0

    def nvmlDeviceGetHandleByIndex_v2(self, index, handle):
        if index.value >= len(self._folders):
            return 2  # NVML_ERROR_INVALID_ARGUMENT
        self._handles[id(handle._obj)] = handle._obj, self._folders[index.value]
        return 0

    def nvmlDeviceGetMemoryInfo(self, handle, memory):
        folder, info = self._handles[id(handle)][1], memory._obj
        while mood(folder) == "hang":
            time.sleep(0.05)
        if mood(folder) == "shares the RAM":
            return 3  # NVML_ERROR_NOT_SUPPORTED
        if mood(folder):
            return 15  # NVML_ERROR_GPU_IS_LOST
        info.total, info.used = total(folder), sum(holdings(folder).values())
        info.free = info.total - info.used
        return 0

    def nvmlDeviceGetComputeRunningProcesses_v3(self, handle, count, infos):
        found, room = holdings(self._handles[id(handle)][1]), count._obj.value
        count._obj.value = len(found)
        if len(found) > room:
            return 7  # NVML_ERROR_INSUFFICIENT_SIZE
        for info, (pid, used) in zip(infos or (), found.items(), strict=False):
            info.pid, info.usedGpuMemory = pid + self._offset, used
        return 0

    def nvmlDeviceGetGraphicsRunningProcesses_v3(self, handle, count, infos):
        return 3  # NVML_ERROR_NOT_SUPPORTED


def install_nvml(monkeypatch, folders, offset=0):
    monkeypatch.setattr("pynvml.nvmlLib", Nvml(folders, offset))
    monkeypatch.setattr("pynvml._nvmlGetFunctionPointer_cache", {})


def write_amd_cards(monkeypatch, root, sizes, used=0, gtt=64 * 2**30, inbuilt=()):
    """As amdgpu lays them out in /sys, with the cards' numbers against the order of addresses.

    Those whose positions are `inbuilt` are part of a processor. Returns their folders.
    """
    monkeypatch.setattr("edge_agent.drm.DRM", root / "drm")
    devices = [root / f"pci/0000:0{number}:00.0" for number in range(len(sizes))]
    for number, (device, size) in enumerate(zip(devices, sizes, strict=True)):
        node, card = f"renderD{127 + len(sizes) - number}", root / f"drm/card{len(sizes) - number}"
        for folder in (device / "power", device / "drm" / node, card, root / "drm" / node):
            folder.mkdir(parents=True)
        (card / "device").symlink_to(device)
        files = {"vram_total": size, "vram_used": used, "gtt_total": gtt, "gtt_used": 0}
        files["vram_vendor"] = "unknown" if number in inbuilt else "samsung"
        for name, value in files.items():
            (device / f"mem_info_{name}").write_text(f"{value}\n")
        (device / "power/runtime_status").write_text("active\n")
    return devices


def write_proc(monkeypatch, folder, total, available=None):
    """A /proc with no control group. The amounts are in megabytes."""
    monkeypatch.setattr("edge_agent.memory.meters.ram.PROC", folder)
    folder.mkdir(exist_ok=True)
    (folder / "meminfo").write_text(meminfo(total, total if available is None else available))
    return folder


def meminfo(total, available):
    return f"MemTotal: {total * MB // 1024} kB\nMemAvailable: {available * MB // 1024} kB\n"


def mood(folder):
    try:
        with open(os.path.join(folder, "mood")) as file:
            return file.read()
    except FileNotFoundError:
        return ""


if __name__ == "__main__":
    if (said := mood(sys.argv[1])) == "hang":
        time.sleep(60)
    print(said or f"{sum(holdings(sys.argv[1]).values())} {total(sys.argv[1])}")
