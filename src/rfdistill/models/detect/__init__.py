"""Working out how a user's network is called, what it predicts, and what its labels mean.

`teacher.py` follows these steps in turn:

1. `signature` and `candidates` list the calls that run at all, on noise.
2. `call` chooses among them by their risk on real images, and `arguments` tests the chosen one.
3. `convention` measures the time, the prediction and the pixel range, and `labels` the null class and the order.
4. `image_size` warns if the network was trained at another size.
"""
