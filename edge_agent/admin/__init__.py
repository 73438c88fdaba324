"""Running the box by hand: routes and a page on the admin port. See docs/reference/by-hand.md."""
