"""The threads that keep watches up to date, and that tell receivers of their alerts."""
