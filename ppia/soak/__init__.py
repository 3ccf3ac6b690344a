"""`ppia soak`: many invented devices against real daemons on loopback, with every answer checked in plaintext."""
