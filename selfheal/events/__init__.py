"""The event types and the log."""
