"""Rating migration."""
