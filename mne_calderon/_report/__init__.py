"""One page that shows whether a head is right."""
