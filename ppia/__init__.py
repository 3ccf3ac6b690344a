"""Privacy-preserving implicit authentication. The public modules are `client`, `verdict` and `errors`."""
