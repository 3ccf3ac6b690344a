"""Frames, messages and the order in which they may come. Only `channel` does I/O."""
