"""The programs of a run of faults, and what can be done to them."""

import http.client
import signal
import threading
import time
from collections import Counter
from contextlib import closing

from benchmarks.ports import free_port
from slotwise import Client, SlotwiseError
from tests.faults.others import OtherProtocols
from tests.harness.programs import backend, wait_until, write_edge
from tests.harness.protocols import OTHERS

SERVICES = {name: {"emulate": {"delivery_time": 0.005}, "evict": "pause"} for name in "ab"}
SERVICES["c"] = {"command": backend()}
ORDER = ("a", "b", "grpc", "a", "c", "tcp", "a", "b", "wyoming")


class Edge:
    """An agent, run after run, and its load. That is held back while the agent is restarted."""

    def __init__(self, programs, name, controllers):
        self.name, self._programs = name, programs
        self._keys = {"name": name, "capacity": 2, "controllers": controllers}
        self.sent, self.failures, self.doubtful = Counter(), [], Counter()
        self._reloads, self._others = 0, OtherProtocols()
        self._services = SERVICES | self._others.services({"command": backend(), "evict": "pause"})
        self.start()

    def start(self):
        self.agent = self._programs.agent(self._services, **self._keys)
        self._before, self._stopping = self.sent.copy(), threading.Event()
        self._load = threading.Thread(target=self._keep_asking)
        self._load.start()

    def _keep_asking(self):
        with closing(http.client.HTTPConnection(self.agent.address, timeout=60)) as connection:
            while not self._stopping.wait(0.02):
                service = ORDER[self.sent.total() % len(ORDER)]
                self.sent[service] += 1
                if service in OTHERS:
                    if (answer := self._others.ask(service)).status != 200:
                        self.failures.append(f"{self.name}: {service}: {answer}")
                    continue
                try:
                    connection.request("GET", f"/upstream/{service}/")
                    answer = connection.getresponse()
                    body = answer.read()
                    if answer.status != 200:
                        self.failures.append(f"{self.name}: {answer.status} {body}")
                except (OSError, http.client.HTTPException) as error:
                    self.failures.append(f"{self.name}: {error!r}")
                    connection.close()

    def stop_load(self):
        self._stopping.set()
        self._load.join()

    def tell_to_stop(self):
        self.stop_load()
        self.agent.process.terminate()

    def wait_for_exit(self):
        if (code := self.agent.process.wait(60)) != 0:
            self.failures.append(f"{self.name} exited with {code}")
        if self.agent.events("totals_lost"):
            self.doubtful += self.sent - self._before

    def reload(self):
        """A service comes or goes, so that the agent's terms change."""
        self._reloads += 1
        extra = {f"extra-{self._reloads % 3}": {"emulate": {}}}
        count = len(self.agent.events("reloaded"))
        write_edge(self.agent.file, extra | self._services, **self._keys)
        self.agent.signal(signal.SIGHUP)
        self.agent.event("reloaded", count + 1)


class Stage:
    """A part that is killed or frozen stays so for a few more faults, so that they overlap."""

    def __init__(self, programs, cluster, rng):
        self._programs, self._cluster, self._rng = programs, cluster, rng
        self._store = f"etcd://{cluster.endpoints}" if cluster else "store.db"
        self._ports = [free_port() for _ in range(2 if cluster else 1)]
        self._controllers = {}
        for number in range(len(self._ports)):
            self._start_controller(number)
        self._addresses = [f"127.0.0.1:{port}" for port in self._ports]
        self._edges = [Edge(programs, f"edge-{n}", self._addresses) for n in range(2)]
        self._parts = [("controller", n) for n in range(len(self._ports))] * 2
        self._parts += [("member", n) for n in range(3 * bool(cluster))]
        self._parts += [("agent", n) for n in range(2)] * 2
        self._broken = {}  # the fault, and how many more it lasts for

    def _start_controller(self, number):
        """Not waited for. It exits if etcd is away, and `_revive` then does as systemd would."""
        address = f"--listen=127.0.0.1:{self._ports[number]}"
        flags = (address, "--admin=127.0.0.1:0", f"--store={self._store}", "--log-format=json")
        self._controllers[number] = self._programs.start("controller", *flags)

    def _revive(self):
        for number, controller in self._controllers.items():
            if ("controller", number) not in self._broken and controller.process.poll() is not None:
                self._start_controller(number)

    def next_fault(self):
        """Yields what it does, in words."""
        rng = self._rng
        for part, (fault, left) in list(self._broken.items()):
            self._broken[part] = fault, left - 1
            if not left:
                yield self._mend(part)
        self._revive()
        if not (whole := [part for part in self._parts if part not in self._broken]):
            whole = [next(iter(self._broken))]
            yield self._mend(whole[0])
        kind, number = part = rng.choice(whole)
        fault = rng.choice(["reload", "stop"] if kind == "agent" else ["kill", "freeze", "stop"])
        yield f"{fault} {kind} {number}"
        if fault == "reload":
            self._edges[number].reload()
        else:
            self._broken[part] = fault, rng.choice([0, 0, 0, 1, 1, 2, 4])
            if kind == "agent":
                self._edges[number].tell_to_stop()
            else:
                signals = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "stop": signal.SIGTERM}
                self._process(part).send_signal(signals[fault])
        # Now and then it is long enough for keepalives and leases to run out.
        time.sleep(rng.uniform(5, 8) if rng.random() < 0.05 else rng.uniform(0, 0.8))

    def _process(self, part):
        kind, number = part
        return (
            self._cluster.processes[number]
            if kind == "member"
            else self._controllers[number].process
        )

    def _mend(self, part):
        (kind, number), fault = part, self._broken.pop(part)[0]
        if kind == "agent":
            return self._restart(self._edges[number])
        if fault == "freeze":
            self._process(part).send_signal(signal.SIGCONT)
            return f"  thaw {kind} {number}"
        self._process(part).kill()  # if it is still not gone, as an impatient systemd would
        self._process(part).wait()
        (self._cluster.start if kind == "member" else self._start_controller)(number)
        return f"  start {kind} {number}"

    def _restart(self, edge):
        """An agent waits for a store that works. One that stays away for good is another story."""
        mended, patience = [], time.monotonic() + 7
        while edge.agent.process.poll() is None and time.monotonic() < patience + 50:
            time.sleep(0.05)
            self._revive()
            if time.monotonic() > patience or not self._could_store():
                mended += [
                    self._mend(part).strip() for part in list(self._broken) if part[0] != "agent"
                ]
        edge.wait_for_exit()
        edge.start()
        return f"  {', '.join([*mended, f'start agent {edge.name[-1]}'])}"

    def _could_store(self):
        down = Counter(kind for kind, _ in self._broken)
        return down["controller"] < len(self._ports) and down["member"] < 2

    def stop_load(self):
        for edge in self._edges:
            edge.stop_load()

    def finish(self):
        """Mends everything, stops the agents, and returns what is wrong."""
        while self._broken:
            self._mend(next(iter(self._broken)))
        wait_until(lambda: self._revive() or self._totals(), 60, ignoring=[SlotwiseError])
        for edge in self._edges:
            edge.tell_to_stop()
            edge.wait_for_exit()
        problems = [failure for edge in self._edges for failure in edge.failures]
        totals = wait_until(self._totals, ignoring=[SlotwiseError])
        self.lost = 0
        for edge, counted in zip(self._edges, totals, strict=True):
            self.lost += (edge.sent - counted).total()
            if not edge.sent - edge.doubtful <= counted <= edge.sent:
                problems.append(f"{edge.name} was sent {dict(edge.sent)}, but has {dict(counted)}")
        logs = [p.log_path for p in self._programs.started if "Traceback" in p.log]
        return problems + [f"{path} has a traceback" for path in logs]

    def _totals(self):
        with Client(self._addresses[0]) as client:
            placements = [client.get_placement(edge.name).placement for edge in self._edges]
        return [Counter({s.name: s.arrivals for s in each.services}) for each in placements]

    def summary(self):
        sent = sum(edge.sent.total() for edge in self._edges)
        others = ", ".join(f"{sum(e.sent[p] for e in self._edges)} {p}" for p in OTHERS)
        failed = sum(len(edge.failures) for edge in self._edges)
        logged = sum(bool(program.events("totals_lost")) for program in self._programs.started)
        return (
            f"{sent} requests ({others}), {failed} failures, "
            f"{self.lost} not counted, {logged} losses logged"
        )
