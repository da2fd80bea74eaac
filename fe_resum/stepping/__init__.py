"""The continuation loop and its step control."""
