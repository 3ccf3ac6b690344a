"""The helper that pam_exec runs: usually as root, for a caller and an agent that it must not trust."""
