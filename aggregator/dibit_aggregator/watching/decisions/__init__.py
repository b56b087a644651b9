"""What a watch decides, as functions of plain values. Nothing here reads a database or a clock."""
