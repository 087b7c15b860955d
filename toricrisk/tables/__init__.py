"""What a table means, whether it came from a file or is a DataFrame: its columns, rows, dates and grades."""
