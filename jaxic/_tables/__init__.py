"""Reading a table: its columns, dates and labels."""
