"""The paper's self-distillation method for neural networks, in the order of its Algorithm 1.

1. `flow_module`: interpolate noise and data, and train a network on the true velocities u (steps 1 and 2, Eqs. 1, 2).
2. `student`: scale that network to the teacher v, and fit the pure-distilled student v_pd to v (step 3, Eq. 8).
3. `xi_search`: choose ξ on validation data among the mixtures v + ξ(v_pd − v) (step 4, Eq. 19). Their risk is a
   quadratic in ξ, so the best one has a closed form (Theorem 2, Eqs. 14 and 15). `validation` runs it for a command.
4. `methods`: sample from that mixture, or from one student of the mixed targets (step 5, Eq. 9).

`commands/run.py` calls them in turn. The algebra of ξ is in `mixing`, which the linear models share.
"""
