"""What do the peers nearby do with each service?"""

from slotwise.scheduling.services import Service


class NearPeers:
    def __init__(self) -> None:
        self.copies: set[Service] = set()
        """One of them has it."""
        self.leads: set[Service] = set()
        """One of them is to start it when it is due."""

    def heard(self, service: Service, *, has_copy: bool, leads: bool) -> None:
        (self.copies.add if has_copy else self.copies.discard)(service)
        (self.leads.add if leads else self.leads.discard)(service)
