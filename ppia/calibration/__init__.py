"""Error rates and thresholds from labelled records, scored in plaintext by the product's own feature code."""
