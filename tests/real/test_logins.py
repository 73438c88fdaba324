"""Flask behind peers, and users with urllib's cookie jar."""

import json
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

from tests.harness.boxes import Boxes
from tests.harness.programs import PATIENCE, need, wait_until
from tests.real.servers import HERE


def test_no_login_is_lost_through_load_a_peers_return_and_a_reload(programs):
    command = [need("flask"), "--app", "shop", "run", "--port", "${PORT}"]
    shop = {"command": command, "cwd": HERE, "sticky": True, "max_concurrency": 1, "max_copies": 3}
    shop |= {"share": True}
    boxes = Boxes(
        programs,
        {},
        {},
        {"shop": shop},
        {"shop": shop | {"preload": True}},
        capacity={"a": 1, "b": 1},
    )
    assert boxes[3].stop() == 0
    over, copies, visits = threading.Event(), set(), []

    def user(name):
        handlers = urllib.request.HTTPCookieProcessor(), urllib.request.ProxyHandler({})
        browser, seen = urllib.request.build_opener(*handlers), set()

        def visit(path, form=None):
            door = boxes.ports[len(visits) % 2]
            with browser.open(
                f"http://127.0.0.1:{door}/upstream/shop/{path}", form, PATIENCE
            ) as page:
                said = json.load(page)
            copies.add(said["pid"])
            seen.add(said["pid"])
            visits.append(name)
            return said

        visit("login", f"user={name}".encode())
        while not over.is_set():
            assert visit("basket")["user"] == name
        return len(seen)

    with ThreadPoolExecutor(60) as pool:
        users = []

        def arrive_until(copy_count):
            while len(copies) < copy_count and len(users) < 60:
                users.append(pool.submit(user, f"user-{len(users)}"))
                go_on()
            assert len(copies) >= copy_count

        def go_on():
            before = len(visits)
            wait_until(lambda: len(visits) > before + 20 or any(each.done() for each in users))

        try:
            arrive_until(2)
            boxes.start(3)
            boxes.order(3, "/services/shop/warm")
            arrive_until(3)
            for number in range(4):
                boxes.reload(number)
            go_on()
        finally:
            over.set()
        assert [each.result() for each in users] == [1] * len(users)
    print(f"{len(users)} users on {len(copies)} copies lost no login")
