"""Live covariance from sensors at two bits per value."""
