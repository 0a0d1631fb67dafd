"""The problems whose scores are quoted. Nothing may be tuned on them."""
