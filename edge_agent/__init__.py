"""The edge agent: holds the requests, runs the placed services, and reports its timings."""

import slotwise  # noqa: F401 - it configures grpc, so it has to be imported first
