"""One contract for both stores, and then what each must survive."""

import asyncio
import resource
import shutil
import sqlite3
import uuid
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from controller import checkpoint
from controller.stores import etcd_lease, open_store
from controller.stores.base import Owner, StoreError, TakenError
from controller.stores.etcd_gateway import b64
from slotwise import Client, SlotwiseError
from slotwise.totals import ARRIVALS
from slotwise.wire.channels import Identity
from tests.controller.test_streams import visit
from tests.harness.etcd import Cluster
from tests.harness.live import Live, report
from tests.harness.programs import run, run_json, wait_until

FORMAT_1 = Path(__file__).with_name("format-1.sqlite")
ONE, TWO = Owner("one:1", "boot", 1), Owner("two:2", "boot", 2)


@pytest.fixture(params=["sqlite", "etcd"])
def location(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "new folder" / "a?b.db")
    return f"etcd://{request.getfixturevalue('etcd').endpoints}/{uuid.uuid4().hex}"


@pytest.fixture
def store(location):
    with closing(open_store(location, Identity())) as opened:
        yield opened


def test_records_are_kept_listed_in_order_and_deleted(location):
    names = ["a", "a/b", "b'; DROP TABLE edges", "é"]
    with closing(open_store(location, Identity())) as store:
        assert (
            store.save([(store.claim(name, ONE), name.encode() * 3) for name in names[::-1]]) == []
        )
    with closing(open_store(location, Identity())) as store:
        assert (store.names(), store.names("a", 2), store.owners()) == (names, names[1:3], {})
        assert (store.load("é"), store.load("none")) == ("ééé".encode(), None)
        claim = store.claim("a", ONE)
        assert [store.delete(claim), store.delete(claim)] == [True, False]
        assert store.names() == names[1:]


def test_a_deposed_owner_cannot_write_delete_or_release(store):
    old = store.claim("edge", ONE)
    new, other = store.claim("edge", TWO), store.claim("other", ONE)
    assert new.fence > old.fence
    assert store.save([(new, b"new"), (other, b"1")]) == []
    assert store.save([(old, b"old"), (other, b"2")]) == [old]
    assert not store.delete(old)
    store.release(old)
    assert (store.load("edge"), store.load("other")) == (b"new", b"2")
    assert store.owners("edge", "edge") == {"edge": TWO}


@pytest.mark.parametrize("rival", [Owner("two:2", "another boot", 9), ONE])
def test_a_claim_stands_against_another_agent_and_an_older_stream(store, rival):
    claim = store.claim("edge", TWO)
    with pytest.raises(TakenError, match="another agent is connected as 'edge', at two:2"):
        store.claim("edge", rival)
    store.release(claim)
    assert store.holds(store.claim("edge", rival))


def test_many_and_large_records_are_saved_together(store):
    records = [(store.claim(f"{n:03}", ONE), bytes(500_000 if n < 5 else 10)) for n in range(140)]
    assert store.save(records) == [] and len(store.names()) == 140


@pytest.mark.parametrize("policy", ["ucb-whittle", "q-whittle"])
async def test_learning_goes_on_after_a_restart_under_any_policy(tmp_path, location, policy):
    tallies = np.ones(2 * 192)
    async with Live(tmp_path) as live:
        controller = await live.controller(store=location, policy=policy)
        stream = await live.stream(controller)
        await stream.write(report(100, [1000, 3000], tallies=tallies))
        await stream.done_writing()
        while await stream.read():
            pass
        learned = (await controller.fleet.read("edge")).learner.state()
    async with Live(tmp_path) as live:
        await (await live.stream(await live.controller(store=location, policy="lru"))).read()
    async with Live(tmp_path) as live:
        controller = await live.controller(store=location, policy=policy)
        stream = await live.stream(controller)
        assert (await stream.read()).table.version.epoch >= 3
        edge = controller.fleet.edges["edge"]
        assert edge.totals.lifetime[ARRIVALS].tolist() == [1000, 3000]
        np.testing.assert_equal(edge.learner.state(), learned)
        assert all(array.any() for array in learned.values())


async def test_a_store_of_format_1_opens_whole(live, tmp_path):
    controller = await live.controller(store=shutil.copy(FORMAT_1, tmp_path), policy="q-whittle")
    edge = controller.fleet.edges["edge"]
    np.testing.assert_allclose(edge.learner.estimates.intervals()[0].value, [10, 30], rtol=1e-3)
    assert edge.learner.values.tallies.sum() == 2 * 192
    assert await visit(live, controller, report(101, [1001, 3000])) == [1001, 3000]


def sql(statement):
    def spoil(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b"not a database" * 100), "is corrupt"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is corrupt"),
        (sql("UPDATE edges SET record = substr(record, 1, 200)"), "edge 'edge' in .* is corrupt"),
        (sql("UPDATE edges SET record = x'534c4f540300'"), "from a newer version"),
        (sql("PRAGMA user_version = 2"), "from a newer version"),
        (sql("PRAGMA application_id = 7"), "another program's database"),
    ],
)
async def test_a_store_that_cannot_be_read_is_refused_by_name_and_left_alone(
    live, tmp_path, spoil, message
):
    path = Path(shutil.copyfile(FORMAT_1, tmp_path / "old.db"))
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(checkpoint.UnreadableError, match=message) as caught:
        await live.controller(store=str(path))
    assert "old.db" in str(caught.value) and path.read_bytes() == before


async def test_two_controllers_cannot_share_a_file(live, tmp_path):
    await live.controller(store=str(tmp_path / "one.db"))
    with pytest.raises(StoreError, match="in use by another process"):
        await live.controller(store=str(tmp_path / "one.db"))


async def test_a_full_disk_is_logged_and_survived(live, programs, tmp_path):
    controller = await asyncio.to_thread(programs.controller)
    full = (tmp_path / "slotwise.db").stat().st_size
    resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, (full, resource.RLIM_INFINITY))
    stream = await live.stream(controller, names=[uuid.UUID(int=n * 3**70).hex for n in range(500)])
    await stream.write(report(1, [7] * 500))
    await stream.done_writing()
    while await stream.read():
        pass
    wait_until(lambda: "checkpoints are failing" in controller.log)
    with Client(controller.address) as client:
        assert "checkpoints are failing" in client.get_placement("edge").placement.trouble
    assert controller.metric("slotwise_controller_troubles", kind="checkpoints") == 1
    resource.prlimit(controller.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_until(lambda: "checkpoints are being written again" in controller.log)
    controller.kill()
    with Client(programs.controller().address) as client:
        assert [edge.arrivals for edge in client.list_edges()] == [3500]


def test_state_is_copied_between_the_stores(etcd, tmp_path):
    there = f"etcd://{etcd.endpoints}/{uuid.uuid4().hex}"
    first, back = shutil.copyfile(FORMAT_1, tmp_path / "first.db"), tmp_path / "back.db"
    assert (
        run_json("copy-store", first, there)
        == run_json("copy-store", there, back)
        == {"edges": ["edge"]}
    )
    again = run("copy-store", first, back)
    assert again.returncode == 1 and "--overwrite" in again.stderr
    with ExitStack() as stack:
        stores = [
            stack.enter_context(closing(open_store(str(p), Identity()))) for p in (first, back)
        ]
        assert stores[0].load("edge") == stores[1].load("edge")


def test_etcd_with_a_newer_layout_is_refused(etcd):
    prefix = uuid.uuid4().hex
    with closing(open_store(f"etcd://{etcd.endpoints}/{prefix}", Identity())) as store:
        store._gateway.call("/kv/put", {"key": b64(f"{prefix}/format"), "value": b64("3")})
    with pytest.raises(checkpoint.UnreadableError, match="newer version"):
        open_store(f"etcd://{etcd.endpoints}/{prefix}", Identity())


def test_etcd_is_reached_over_mutual_tls_past_a_dead_member_and_its_history_is_compacted(
    tmp_path, pki, monkeypatch
):
    monkeypatch.setattr(etcd_lease, "HISTORY_SECONDS", 1.0)
    own = pki.issue("etcd")
    flags = (
        f"--cert-file={own.cert}",
        f"--key-file={own.key}",
        f"--trusted-ca-file={pki.ca}",
        "--client-cert-auth",
    )
    with Cluster(tmp_path, tls=flags) as cluster:
        location, identity = f"etcds://127.0.0.1:1,{cluster.endpoints}", pki.issue("controller")
        with closing(
            wait_until(lambda: open_store(location, identity), ignoring=[StoreError])
        ) as store:
            claim = store.claim("edge", ONE)
            assert store.save([(claim, b"kept")]) == []

            def old_revision_is_gone():
                try:
                    return not store._gateway.call(
                        "/kv/range", {"key": b64("x"), "revision": claim.fence}
                    )
                except StoreError as error:
                    return "compacted" in str(error)

            wait_until(old_revision_is_gone)
            assert store.load("edge") == b"kept"
        with pytest.raises(SlotwiseError, match="no etcd member took the call"):
            open_store(location, Identity(ca=pki.ca))
