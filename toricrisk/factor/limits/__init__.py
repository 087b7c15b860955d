"""The limits of Merton's model in a large book."""
