"""What stands in for parts of phono3py; `table` lists the names."""
