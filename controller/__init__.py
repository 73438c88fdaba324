"""The controller: learns each edge from its reports, pushes index tables, and answers queries."""

import slotwise  # noqa: F401 - it configures grpc, so it has to be imported first
