"""Small helpers that every program here uses: time, files, trio tasks, the command line and plots."""
