"""What runs find, typed. It lies below the code that writes results and the code that reads them."""
