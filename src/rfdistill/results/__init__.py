"""The typed records of results.json. They lie below the code that writes results and the code that reads them."""
