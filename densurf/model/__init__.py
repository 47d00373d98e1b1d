"""One model on one survey: its statement, its fit, its prediction and its checks."""
