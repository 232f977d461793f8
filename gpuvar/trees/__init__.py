"""What trees are grown from, and the one format they are kept in."""
