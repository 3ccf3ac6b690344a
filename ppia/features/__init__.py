"""The paper's three cases: what a feature is, how its values are read and encoded, and what they score."""
