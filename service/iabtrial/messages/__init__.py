"""What goes over the wire. The use cases, the API and the client share these."""
