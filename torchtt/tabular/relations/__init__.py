"""Relations between columns: what each kind means, and how it is found."""
