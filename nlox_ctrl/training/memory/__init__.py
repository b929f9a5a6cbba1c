"""Memory that least squares finds before any network is trained: delays, and rotating filters."""
