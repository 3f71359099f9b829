"""Put sensors on a head model. Lengths are in metres."""
