"""The releases, and what was changed on purpose though their manuals showed otherwise.

Each change is given by words that CHANGELOG.md must have. With it go the things that it takes away,
named as the failure of a test in this folder names them: a file, a block of YAML, a flag, a key or
a field. Most take away nothing that these tests look at, but users must hear of them all the same.
"""

RELEASES = ["e55d043", "ce5108a", "4dbf930"]

CHANGES: dict[str, tuple[str, ...]] = {
    "${env.": (),  # A variable that is not set refuses the file.
    "insecure": (),  # A TCP or Wyoming port off loopback needs it.
    "evict: pause": (),  # It is refused with a capacity in bytes.
    "gpus": (),  # A lone number could be a card or a count, and is refused.
    "volume": (),  # A bare name is refused beside a file of that name.
    "share: true": (),  # Without it, only requests that are routed by model go to peers.
    "capacity.png": (),  # It is not overwritten unasked.
    "slotwise.db": (),  # The embedded controller's store moves to the state folder.
    "--kv-unified": (),  # Slots that share a context are given one request at a time.
    "exported_edge": (),  # An agent's series have further labels, which are below.
}
ADDED_LABELS = ({"edge"}, {"version", "file_hash"})
"""A series is still there if it differs from a release's only by one of these."""
EXCUSED = {each for taken_away in CHANGES.values() for each in taken_away}
