"""The mathematics of flow matching: interpolants, velocity fields, ODE samplers and reproducible noise."""
