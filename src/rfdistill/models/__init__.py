"""Networks of any architecture behind one interface, and the code that loads, inspects and exports them."""
