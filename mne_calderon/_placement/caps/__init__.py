"""The standard caps, their axes, and how a cap goes onto a head."""
