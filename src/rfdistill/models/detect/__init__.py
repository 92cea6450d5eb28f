"""Working out how a user's network is called, what it predicts, and what its labels mean.

`teacher.py` follows these steps in turn:

1. `signature` and `candidates` list the calls that run at all, on noise.
2. `call` chooses among them by their risk on real images, and `arguments` tests the chosen one.
3. `convention` measures the `timing`, a diffusion model's `curve` and the pixel range (`space`), and `labels` the null
   class and the order.
4. `fit` checks that reading in absolute terms, and `scaling` that the data is normalised as in training.
5. `image_size` stops if the network was trained at another size.
"""
