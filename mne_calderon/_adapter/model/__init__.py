"""The head model that users hold, and its way into the core."""
