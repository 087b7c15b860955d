"""`save` and `load`: one versioned JSON format."""
