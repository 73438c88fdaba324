"""How often, and how soon, devices are found for pins that are known to fit."""

import random
import time
from itertools import pairwise

from slotwise.packing.packer import Choices, Packer

_SEEDS = 100


def planted(
    rng: random.Random, unit: int, spare: float, tied: float
) -> tuple[dict[str, int], list[Choices]]:
    """Up to 16 devices, each cut into up to six pins, but for its `spare` share.

    The `tied` share of the pins may go on only three devices.
    """
    sizes = [rng.choice([24, 48, 80])] if rng.random() < 0.5 else [8, 12, 16, 24, 48, 80]
    room = {f"gpu{n}": unit * rng.choice(sizes) for n in range(rng.choice([4, 8, 12, 16, 16]))}
    most, pins = rng.choice([2, 3, 4, 6]), list[Choices]()
    for home, capacity in room.items():
        whole = int(capacity * (1 - spare))
        cuts = sorted(rng.sample(range(1, whole), rng.randint(max(1, most - 2), most) - 1))
        for start, end in pairwise([0, *cuts, whole]):
            devices = sorted({home, *rng.sample(list(room), 2)}) if rng.random() < tied else room
            pins.append(tuple(((device, end - start),) for device in devices))
    rng.shuffle(pins)
    return room, pins


def main() -> None:
    print("sizes  spare  tied  missed  slowest")
    for unit, spare in ((1, 0.0), (1000, 0.05), (1000, 0.01), (1000, 0.0)):
        for tied in (0.0, 0.3):
            missed, slowest = 0, 0.0
            for seed in range(_SEEDS):
                room, pins = planted(random.Random(seed), unit, spare, tied)
                began = time.process_time()
                missed += Packer().pack(room, pins) is None
                slowest = max(slowest, time.process_time() - began)
            sizes = "GB" if unit == 1 else "MB"
            print(f"{sizes:5} {spare:6.0%} {tied:5.0%} {missed:3}/{_SEEDS} {slowest:6.2f} s")


if __name__ == "__main__":
    main()
