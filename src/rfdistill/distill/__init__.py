"""The paper's method for neural networks: its Algorithm 1, in this order.

1. `flow_module`: train a network on the true velocities u (steps 1 and 2, Eq. 2).
2. `student`: scale it to the teacher v, and fit the student v_pd to v (step 3, Eq. 8).
3. `xi_search`: choose ξ on validation data, in the family v + ξ(v_pd − v) (step 4, Eqs. 15 and 19).
4. `methods`: sample from that mixture, or from one student of the mixed targets (step 5, Eq. 9).

`commands/run.py` calls them in turn. The algebra of ξ is in `mixing`, which the linear models share.
"""
