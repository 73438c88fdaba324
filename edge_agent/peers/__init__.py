"""Sharing slots with other agents. The decisions are `slotwise.sharing`'s; this carries them."""
