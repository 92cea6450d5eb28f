"""Networks behind one interface, and the ways in and out for each kind."""
