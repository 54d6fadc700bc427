"""The paper's evaluation, rerun against the extension. `python -m experiments.paper` writes docs/paper.md."""
