"""Long tables, whose rows belong to several series, and pivoting them."""
