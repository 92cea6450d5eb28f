"""The machinery of `improve`: corrections that lower a trained teacher's FD, their budget, and their confirmation."""
