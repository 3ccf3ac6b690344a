"""Where behaviour comes from: one module for each kind of source, behind the interface in `base`."""
