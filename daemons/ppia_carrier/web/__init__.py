"""The carrier's two HTTP ports: HTTPS for applications, and plain HTTP for monitoring."""
