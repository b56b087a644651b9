"""What joins the store to the answers. Each read takes one snapshot."""
