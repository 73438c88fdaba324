#!/usr/bin/env python3
"""Runs $CHROMIUM so that it cannot watch the machine's network interfaces.

When an address comes or goes, as one does with any other test's container, Chromium fails the
requests that wait for a connection, even on loopback (ERR_NETWORK_CHANGED). No flag turns that
off. With no netlink socket, it takes the network to be up and unchanging.
"""

import errno
import os
import socket
import sys

from pyseccomp import ALLOW, EQ, ERRNO, Arg, SyscallFilter

if __name__ == "__main__":
    routes = Arg(0, EQ, socket.AF_NETLINK), Arg(2, EQ, socket.NETLINK_ROUTE)
    calls = SyscallFilter(ALLOW)
    calls.add_rule(ERRNO(errno.EAFNOSUPPORT), "socket", *routes)
    calls.load()
    os.execv(os.environ["CHROMIUM"], [os.environ["CHROMIUM"], *sys.argv[1:]])
