"""The carrier: it holds encrypted profiles and decides."""
