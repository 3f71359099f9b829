"""Put the electrodes of a cap on a scalp."""
