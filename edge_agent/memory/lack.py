"""Whether a service failed for lack of memory."""

import re

from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.family import read

_KILLED = re.compile(r"killed by signal 9\b|exited with code 137\b")
_ENDED = re.compile(r"killed by signal|exited with code")  # vLLM exits with 0 when its engine dies
_IN_A_RUNTIMES_WORDS = re.compile(
    rb"(?:CUDA|ROCm|HIP|MUSA|XPU|MPS backend)(?: error:)? out of memory|OutOfMemoryError"
    rb"|(?:CU|HIP)(?:BLAS|DNN|FFT|SOLVER)_(?:STATUS_)?ALLOC_FAILED"
    rb"|(?:cuda|hip)Malloc failed|cudaErrorMemoryAllocation|hipErrorOutOfMemory"
    rb"|ErrorOutOf(?:Device|Host)Memory|ERROR_OUT_OF_(?:DEVICE_|HOST_)?MEMORY"
    rb"|std::bad_alloc|RESOURCE_EXHAUSTED: Out of memory|Failed to allocate memory for requested"
    rb"|DefaultCPUAllocator: (?:can't allocate|not enough) memory"
)
_IN_ANY_WORDS = re.compile(
    rb"(?i)out ?of ?(?:device ?|host ?)?memory|MemoryError"
    rb"|(?:cannot|can't|failed to|unable to) allocate"
    rb"|(?:not enough|insufficient|no available) (?:free )?(?:memory|vram)"
    rb"|free memory on device .* is less than|larger than the available KV cache memory"
)
_LAST_BYTES = 1000  # of one that had been serving, whose output may quote its clients
SAYS_SO = "its output says that it lacked memory"


def kills() -> int:
    """How many processes the kernel has killed for memory, in any control group."""
    found = re.search(rb"\noom_kill (\d+)", read("/proc/vmstat"))
    return int(found[1]) if found else 0


def sign_of_lack(how: str, output: bytes, kills_before: int, *, starting: bool) -> str | None:
    """`how` it ended, as its driver says. A long backtrace may follow a runtime's message."""
    if _KILLED.search(how):
        return "the kernel killed it for lack of memory" if kills() > kills_before else None
    is_said = _IN_A_RUNTIMES_WORDS.search(output) or _IN_ANY_WORDS.search(
        output[0 if starting else -_LAST_BYTES :]
    )
    return SAYS_SO if is_said and _ENDED.search(how) else None


class Survival:
    """Notices that a server has run out and lives on, as PyTorch's do, and answers with a 500."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._errors = self._errors_before = 0
        self._read_to = self._read_to_before = driver.output.written if driver.output else 0

    def has_just_run_out(self) -> bool:
        """It looks back over two calls, since the answer may come before or after the output."""
        endpoint, output = self._driver.endpoint, self._driver.output
        if endpoint is None or output is None:
            return False
        errors, unread = endpoint.upstream.server_errors, output.written - self._read_to_before
        has_failed = errors > self._errors_before and unread > 0
        found = has_failed and bool(_IN_A_RUNTIMES_WORDS.search(output.recent[-unread:]))
        self._errors_before, self._errors = errors if found else self._errors, errors
        self._read_to_before, self._read_to = (
            output.written if found else self._read_to,
            output.written,
        )
        return found
