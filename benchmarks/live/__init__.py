"""The load of a deployment: many streams, each with a small frame every two seconds. It needs Linux."""
