"""Migration matrices: powers, generators and absorption."""
