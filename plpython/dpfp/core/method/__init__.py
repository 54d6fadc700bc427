"""The paper's method and its corrections, on integer codes: noise, fingerprints, budget, scores and bounds."""
