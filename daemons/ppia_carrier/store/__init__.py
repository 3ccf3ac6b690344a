"""Everything that the carrier remembers, in SQLite or PostgreSQL. Each function takes the transaction to work in."""
