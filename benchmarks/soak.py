"""Ten minutes of swaps and reconnects: memory and descriptors, late against early.

Real processes and emulated services swap under load. Every two seconds the agent reloads, which
opens a new stream, and a client opens and drops a watch.
"""

import asyncio
import signal
import sys

import numpy as np
import psutil

from benchmarks.figures import BACKEND, Figure, start_agent, workshop
from slotwise import Client
from slotwise_cli.lifetime import run

_SECONDS, _STEP = 600, 2


async def _measure() -> list[Figure]:
    real = {"command": [sys.executable, "-S", str(BACKEND), "${PORT}"], "max_wait": 2}
    services = {f"real-{n}": real | {"evict": ["stop", "pause"][n == 0]} for n in range(4)}
    services |= {
        f"emulated-{n}": {"emulate": {"delivery_time": 0.05}, "evict": "pause"} for n in range(4)
    }
    async with workshop() as children:
        controller, port, _ = await children.server("controller", "controller")
        address = f"127.0.0.1:{port}"
        agent, url = await start_agent(
            children, "edge", capacity=3, services=services, controllers=[address]
        )
        rates = [f"--rate={name}={3 if name.startswith('real') else 15}" for name in services]
        load = await children.start("load", "load", url, *rates, f"--seconds={_SECONDS}", "--json")
        processes = {
            "agent": psutil.Process(agent.process.pid),
            "controller": psutil.Process(controller.process.pid),
        }
        samples = []
        while load.process.returncode is None:
            await asyncio.sleep(_STEP)
            samples.append([(p.memory_info().rss / 1e6, p.num_fds()) for p in processes.values()])
            agent.process.send_signal(signal.SIGHUP)
            with Client(address) as client:
                next(client.watch_placement("edge"))
        report = await load.report()
        await agent.stop()
        with Client(address) as client:
            (edge,), learned = client.list_edges(), client.get_estimates("edge").services
    figures = [
        Figure("requests", report["sent"]),
        Figure("failed", report["failed"], at_most=0),
        Figure("miscounted by the controller", abs(edge.arrivals - report["sent"]), at_most=0),
        Figure("starts", sum(service.starts for service in learned)),
        Figure("streams opened", edge.table_version.epoch),
    ]
    minutes = np.array_split(np.array(samples), 10)
    for name, early, late in zip(
        processes, np.median(minutes[2], 0), np.median(minutes[-1], 0), strict=True
    ):
        figures += [
            Figure(f"{name}: MB in the third minute", early[0]),
            Figure(f"{name}: memory in the tenth, as a ratio", late[0] / early[0], at_most=1.03),
            Figure(f"{name}: descriptors in the third minute", early[1]),
            Figure(
                f"{name}: descriptors in the tenth, as a ratio", late[1] / early[1], at_most=1.15
            ),
        ]
    return figures


def measure() -> list[Figure]:
    return run(_measure())
