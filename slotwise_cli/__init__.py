"""The `slotwise` command."""

import signal
import sys

early_hangups: list[int] = []
"""To a server SIGHUP means "reload", even while it is still importing."""

if sys.argv[1:2] in (["agent"], ["controller"]):
    signal.signal(signal.SIGHUP, lambda number, _: early_hangups.append(number))
