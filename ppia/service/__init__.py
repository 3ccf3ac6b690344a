"""What both daemons need to live as system services."""
