"""How results show themselves: as tables, in a notebook and in plots."""
