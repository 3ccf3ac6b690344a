"""Small helpers that every program here uses: time, backoff, files, trio tasks, the command line and plots."""
