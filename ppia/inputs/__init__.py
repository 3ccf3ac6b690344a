"""Reading what people write: the one place that decodes text, documents, tables and numbers."""
